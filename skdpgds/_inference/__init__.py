"""How the model is learned: the sweep, the two solvers, the filter and the smoother."""
