"""Find one of this package's estimators inside scikit-learn's wrappers."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from sklearn import config_context
from sklearn.frozen import FrozenEstimator
from sklearn.pipeline import Pipeline
from sklearn.utils.metadata_routing import get_routing_for_object

from .._input.row_data import ROW_KEYWORDS, RowData
from .._utils.warnings import warn
from .base import BaseDPGDS


@dataclass(frozen=True)
class Unwrapped:
    """The last estimator, and the steps that rows pass through on their way."""

    earlier: list[Any]
    model: Any
    aliases: Mapping[str, Any]  # the names under which the caller was given row data

    @property
    def is_ours(self) -> bool:
        """Tell whether it is one of this package's estimators."""
        return isinstance(self.model, BaseDPGDS)

    def prepared(self, X: Any, data: RowData) -> tuple[Any, RowData]:
        """Return X as our model sees it, and the row data that it asks for."""
        requests = _requests(self.model, "score", data)
        return self._through(X, data), RowData(**requests)

    def call(self, method: str, X: Any, data: RowData) -> Any:
        """Call the last estimator, with row data for every step that asks for them."""
        return self._called(self.model, method, self._through(X, data), data)

    def _through(self, X: Any, data: RowData) -> Any:
        for step in self.earlier:
            X = self._called(step, "transform", X, data)
        return X

    def _called(self, estimator: Any, method: str, X: Any, data: RowData) -> Any:
        if isinstance(estimator, BaseDPGDS):
            return getattr(estimator, method)(X, **_requests(estimator, method, data))
        given = data.given()
        given |= {
            alias: given[name]
            for name, alias in self.aliases.items()
            if name in given and isinstance(alias, str)
        }
        if not given:
            return getattr(estimator, method)(X)
        with config_context(enable_metadata_routing=True):
            names = get_routing_for_object(estimator).consumes(method, given)
            parts = (
                estimator.get_params().values()
                if hasattr(estimator, "get_params")
                else ()
            )
            if not names and any(isinstance(each, BaseDPGDS) for each in parts):
                warn(
                    f"{type(estimator).__name__} does not pass {[*data.given()]} "
                    "on to the DPGDS estimator inside it, so the score ignores them. "
                    "Put them in a skdpgds.Panel, which needs no routing."
                )
            return getattr(estimator, method)(
                X, **{name: given[name] for name in names}
            )


def _requests(model: BaseDPGDS, method: str, data: RowData) -> dict[str, Any]:
    """Return the row data that one of ours asks for, by its own names for them."""
    requests, given = (
        getattr(get_routing_for_object(model), method).requests,
        data.given(),
    )
    for name, alias in requests.items():
        if isinstance(alias, str) and name in ROW_KEYWORDS and name not in given:
            raise ValueError(
                f"The model takes {name} under the alias {alias!r}, but the scorer "
                f"got none. Call its set_score_request({name}={alias!r}) too."
            )
    return {name: each for name, each in given.items() if requests.get(name)}


def _steps(estimator: Any) -> list[Any]:
    if isinstance(estimator, FrozenEstimator):
        return _steps(estimator.estimator)
    if isinstance(estimator, Pipeline):
        steps = [
            step for _, step in estimator.steps if step not in (None, "passthrough")
        ]
        return [each for step in steps for each in _steps(step)] or [estimator]
    best = getattr(estimator, "best_estimator_", None)
    return [estimator] if best is None else _steps(best)


def innermost(estimator: Any, aliases: Mapping[str, Any] | None = None) -> Unwrapped:
    """Look through Pipelines, frozen estimators and fitted searches, however nested."""
    *earlier, model = _steps(estimator)
    return Unwrapped(earlier=earlier, model=model, aliases=aliases or {})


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
