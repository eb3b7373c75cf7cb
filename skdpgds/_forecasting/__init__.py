"""Forecasts: the model rolled forward, blended with simple terms, and their spread."""
