"""Find one of this package's estimators inside scikit-learn's wrappers."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

from sklearn import get_config
from sklearn.frozen import FrozenEstimator
from sklearn.pipeline import Pipeline
from sklearn.utils.metadata_routing import get_routing_for_object

from .._input.row_data import ROW_KEYWORDS, RowData
from .base import BaseDPGDS


@dataclass(frozen=True)
class Unwrapped:
    """The last estimator, and the Pipelines that rows pass through on their way."""

    earlier: list[Pipeline]
    model: Any

    @property
    def is_ours(self) -> bool:
        """Tell whether it is one of this package's estimators."""
        return isinstance(self.model, BaseDPGDS)

    def prepared(self, X: Any, data: RowData) -> tuple[Any, RowData]:
        """Return X as the model sees it, and the row data that it asks for."""
        for steps in self.earlier:
            X = call(steps, "transform", X, data)
        requests = get_routing_for_object(self.model).score.requests
        given = data.given()
        for name, alias in requests.items():
            if isinstance(alias, str) and name in ROW_KEYWORDS and name not in given:
                raise ValueError(
                    f"The model takes {name} under the alias {alias!r}, but the scorer "
                    f"got none. Call its set_score_request({name}={alias!r}) too."
                )
        return X, RowData(**{k: v for k, v in given.items() if requests.get(k)})


def call(estimator: Any, method: str, X: Any, data: RowData) -> Any:
    """Call a method with the row data that metadata routing would give it."""
    given = data.given() if get_config()["enable_metadata_routing"] else {}
    names = get_routing_for_object(estimator).consumes(method, given) if given else ()
    return getattr(estimator, method)(X, **{name: given[name] for name in names})


def innermost(estimator: Any) -> Unwrapped:
    """Look through Pipelines, frozen estimators and fitted searches, however nested."""
    earlier, inner = [], estimator
    while True:
        if isinstance(inner, FrozenEstimator):
            inner = inner.estimator
        elif isinstance(inner, Pipeline):
            earlier += [inner[:-1]] * (len(inner) > 1)
            inner = inner[-1]
        elif hasattr(inner, "best_estimator_"):
            inner = inner.best_estimator_
        else:
            return Unwrapped(earlier=earlier, model=inner)


def unwrap(estimator: Any, user: str) -> Unwrapped:
    """Return the innermost estimator, which must be one of this package's."""
    found = innermost(estimator)
    if not found.is_ours:
        raise TypeError(
            f"{user} needs a fitted DPGDSRegressor or DPGDSTransformer: alone, at the "
            "end of a Pipeline, frozen, or in a search with refit. Got "
            f"{type(found.model).__name__}. From a Pipeline, pass the steps up to it."
        )
    return found
