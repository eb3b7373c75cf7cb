"""The fitted model, the fits that return one, and what is computed from it."""
