"""The one place that decides whether a sample is a row or a sequence."""

from __future__ import annotations

from typing import Any

from sklearn.utils.validation import check_is_fitted

from .._fit.model import Model
from .._panel import Panel
from .by_row import ByRow
from .by_sequence import BySequence
from .samples import Samples


def kind_for(X: Any) -> type[Samples]:
    """Return the kind of sample that a fit on X fixes."""
    return BySequence if isinstance(X, Panel) else ByRow


def kind_of(model: Model) -> type[Samples]:
    """Return the kind of sample that a model's fit has fixed."""
    return ByRow if model.panel is None else BySequence


def samples_of(estimator: Any) -> Samples:
    """Return what the public methods, the scorers and the plots ask for results."""
    check_is_fitted(estimator)
    return kind_of(estimator._model)(estimator, estimator._model, estimator._state)
