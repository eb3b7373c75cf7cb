"""A Panel's forecasts: whether a sequence comes, which columns it has, and how much.

A *visit* is a row that is not empty. `activity` gives the chance of one. Given a visit,
the `ranker` gives each of the `candidates` its chance of occurring and its size, from
the `ranker_inputs`. `distribution` joins the three. `blend` holds them for a fitted
model, and `forecaster` runs it over the blocks of a Panel. `learning` trains them all.
"""
