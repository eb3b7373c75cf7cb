"""A Panel's forecasts: the model, mixed with each sequence's own sparse past."""
