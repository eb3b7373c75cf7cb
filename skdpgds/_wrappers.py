"""Find one of this package's estimators inside scikit-learn's wrappers."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

from sklearn import get_config
from sklearn.frozen import FrozenEstimator
from sklearn.pipeline import Pipeline
from sklearn.utils.metadata_routing import get_routing_for_object

from ._base import BaseDPGDS
from ._input.row_data import RowData


@dataclass(frozen=True)
class Unwrapped:
    """The model, and the Pipelines that rows pass through on their way to it."""

    earlier: list[Pipeline]
    model: Any

    def prepared(self, X: Any, data: RowData) -> tuple[Any, RowData]:
        """Return X as the model sees it, and the row data that it asks for."""
        for steps in self.earlier:
            routed = get_config()["enable_metadata_routing"]
            X = steps.transform(X, **_asked(steps, "transform", data) if routed else {})
        return X, RowData(**_asked(self.model, "score", data))


def _asked(estimator: Any, method: str, data: RowData) -> dict[str, Any]:
    given = data.given()
    names = get_routing_for_object(estimator).consumes(method, given) if given else ()
    return {name: given[name] for name in names}


def unwrap(estimator: Any, user: str) -> Unwrapped:
    """Look through Pipelines, frozen estimators and fitted searches, however nested."""
    earlier, inner = [], estimator
    while not isinstance(inner, BaseDPGDS):
        if isinstance(inner, FrozenEstimator):
            inner = inner.estimator
        elif isinstance(inner, Pipeline):
            earlier += [inner[:-1]] * (len(inner) > 1)
            inner = inner[-1]
        elif hasattr(inner, "best_estimator_"):
            inner = inner.best_estimator_
        else:
            raise TypeError(
                f"{user} needs a fitted DPGDSRegressor or DPGDSTransformer: alone, at "
                "the end of a Pipeline, frozen, or in a search with refit. Got "
                f"{type(inner).__name__}."
            )
    return Unwrapped(earlier=earlier, model=inner)
