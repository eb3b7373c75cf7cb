"""Deep Poisson-Gamma Dynamical Systems as scikit-learn estimators."""

from . import datasets, metrics, model_selection, plotting, preprocessing
from ._panel import Panel
from ._regressor import DPGDSRegressor
from ._report import show_versions
from ._transformer import DPGDSTransformer
from ._version import __version__

__all__ = [
    "DPGDSRegressor",
    "DPGDSTransformer",
    "Panel",
    "__version__",
    "datasets",
    "metrics",
    "model_selection",
    "plotting",
    "preprocessing",
    "show_versions",
]
