"""Forecasts: the model rolled forward, blended with simple terms, and their spread.

`series/` and `panel/` hold the two blends. The modules beside them serve both.
"""
