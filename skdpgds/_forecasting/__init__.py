"""Forecasts: the model rolled forward, blended with averages, with a learned spread."""
