"""A Panel's forecasts: the model, mixed with each sequence's own sparse past.

`forecaster` runs two things over the blocks of a Panel. Expected rows come from
`weights`. Rankings come from `top_columns`, where the `ranker` gives a chance to each
of the `candidates`, from the `ranker_inputs`.
"""
