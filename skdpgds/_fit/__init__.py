"""The fitted model, the four ways to get one, and what is computed from it."""
