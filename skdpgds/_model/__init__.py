"""What the model is: its priors, state, likelihoods and forward simulation."""
