"""Figures from any fitted model. They need Matplotlib, and `explore` needs Plotly.

Each function takes the fitted estimator, or a Pipeline that ends in one, whose
vectoriser then names the columns. Those with several panels return an array of
Axes, and take as `ax` either one Axes to divide or one Axes for each panel.
"""

from ._factors import plot_hierarchy, plot_topics, plot_transitions
from ._forecasts import plot_forecast, plot_surprise
from ._page import explore
from ._seasons import plot_seasons
from ._time import plot_trace, plot_trajectories

__all__ = [
    "explore",
    "plot_forecast",
    "plot_hierarchy",
    "plot_seasons",
    "plot_surprise",
    "plot_topics",
    "plot_trace",
    "plot_trajectories",
    "plot_transitions",
]
