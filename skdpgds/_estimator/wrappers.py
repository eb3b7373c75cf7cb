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
        requested = _requested(self.model, "score", data)
        return self._transformed(X, data), RowData(**requested)

    def call(self, method: str, X: Any, data: RowData) -> Any:
        """Call the last estimator, with row data for every step that asks for them."""
        return self._call_step(self.model, method, self._transformed(X, data), data)

    def _transformed(self, X: Any, data: RowData) -> Any:
        for step in self.earlier:
            X = self._call_step(step, "transform", X, data)
        return X

    def _call_step(self, step: Any, method: str, X: Any, data: RowData) -> Any:
        call = getattr(step, method)
        if isinstance(step, BaseDPGDS):
            return call(X, **_requested(step, method, data))
        offered = data.as_keywords()
        if not offered:
            return call(X)
        for name, values in data.as_keywords().items():
            alias = self.aliases.get(name)
            if isinstance(alias, str):
                offered[alias] = values
        with config_context(enable_metadata_routing=True):
            consumed = get_routing_for_object(step).consumes(method, offered)
            if not consumed and _holds_ours(step):
                warn(
                    f"{type(step).__name__} does not pass {list(data.as_keywords())} "
                    "on to the DPGDS estimator inside it, so the score ignores them. "
                    "Put them in a skdpgds.Panel, which needs no routing."
                )
            return call(X, **{name: offered[name] for name in consumed})


def _holds_ours(estimator: Any) -> bool:
    if not hasattr(estimator, "get_params"):
        return False
    return any(isinstance(part, BaseDPGDS) for part in estimator.get_params().values())


def _requested(model: BaseDPGDS, method: str, data: RowData) -> dict[str, Any]:
    """Return the row data that one of ours asks for, by its own names for them."""
    requests = getattr(get_routing_for_object(model), method).requests
    offered = data.as_keywords()
    for name, alias in requests.items():
        if isinstance(alias, str) and name in ROW_KEYWORDS and name not in offered:
            raise ValueError(
                f"The model takes {name} under the alias {alias!r}, but the scorer "
                f"got none. Call its set_score_request({name}={alias!r}) too."
            )
    return {name: values for name, values in offered.items() if requests.get(name)}


def _steps(estimator: Any) -> list[Any]:
    """Return the estimators that rows pass through, in order."""
    if isinstance(estimator, FrozenEstimator):
        return _steps(estimator.estimator)
    if isinstance(estimator, Pipeline):
        steps = []
        for _, step in estimator.steps:
            # imbalanced-learn's samplers act only during a fit.
            is_sampler = hasattr(step, "fit_resample")
            if step not in (None, "passthrough") and not is_sampler:
                steps += _steps(step)
        return steps or [estimator]
    best = getattr(estimator, "best_estimator_", None)
    return [estimator] if best is None else _steps(best)


def innermost(estimator: Any, aliases: Mapping[str, Any] | None = None) -> Unwrapped:
    """Look through Pipelines, frozen estimators and fitted searches, however nested."""
    *earlier, model = _steps(estimator)
    return Unwrapped(earlier=earlier, model=model, aliases=aliases or {})


def unwrap(estimator: Any, user: str) -> Unwrapped:
    """Return the innermost estimator, which must be one of this package's."""
    unwrapped = innermost(estimator)
    if not unwrapped.is_ours:
        raise TypeError(
            f"{user} needs a fitted DPGDSRegressor or DPGDSTransformer: alone, at the "
            "end of a Pipeline, frozen, or in a search with refit. Got "
            f"{type(unwrapped.model).__name__}. From a Pipeline, pass the steps up to "
            "it."
        )
    return unwrapped
