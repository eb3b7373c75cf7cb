"""Forecasts: the model rolled forward, blended with simple terms, with a learned spread."""
