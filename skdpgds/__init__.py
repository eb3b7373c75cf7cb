"""Deep Poisson-Gamma Dynamical Systems as scikit-learn estimators."""

from . import datasets, metrics, model_selection, preprocessing
from ._regressor import DPGDSRegressor
from ._transformer import DPGDSTransformer
from ._version import __version__
from ._report import show_versions

__all__ = [
    "DPGDSRegressor",
    "DPGDSTransformer",
    "__version__",
    "datasets",
    "metrics",
    "model_selection",
    "preprocessing",
    "show_versions",
]
