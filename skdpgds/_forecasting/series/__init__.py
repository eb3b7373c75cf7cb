"""The forecasts of one long series: a dense blend that adapts over time."""
