"""One chain's posterior means, in scikit-learn's orientation: a factor is a row."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import TYPE_CHECKING

import numpy as np

from .. import _kernels
from .._kernels import pad, padded
from .._model.likelihoods import Likelihood
from .._model.priors import Priors
from .._model.state import Layer, Moment
from .local import LocalModel

if TYPE_CHECKING:
    from .._kernels._portable import Team


@dataclass(frozen=True)
class Posterior:
    """What is kept of a chain's draws."""

    priors: Priors
    likelihood: Likelihood
    components: np.ndarray
    loadings: list[np.ndarray]
    transitions: list[np.ndarray]  # [from, to]
    theta: list[np.ndarray]
    delta: np.ndarray  # (n_steps,), also under a constant scale
    average: Moment
    last: Moment

    def local_model(self, team: Team) -> LocalModel:
        """Return the means in the layout that the filter and the smoother read."""
        layers = [
            Layer(padded(0, len(moves)), pad(down.T), pad(moves.T), np.ones(len(moves)))
            for down, moves in zip(
                [self.components, *self.loadings], self.transitions, strict=True
            )
        ]
        return LocalModel(self.priors, self.likelihood, layers, self.average, team)

    def expected_rows(
        self,
        theta: np.ndarray,
        delta: np.ndarray,
        columns: np.ndarray | slice = slice(None),
    ) -> np.ndarray:
        """Return the data's mean at known bottom states and scales."""
        rates = _kernels.core.project(
            theta * delta[:, None], self.components[:, columns]
        )
        return self.likelihood.mean_at(rates)

    def by_weight(self) -> Posterior:
        """Renumber each layer's factors, heaviest first."""
        orders = [np.argsort(-each, kind="stable") for each in self.average.theta]

        def reorder(moment: Moment) -> Moment:
            pairs = zip(moment.theta, orders, strict=True)
            return Moment([theta[order] for theta, order in pairs], moment.delta)

        return replace(
            self,
            components=np.ascontiguousarray(self.components[orders[0]]),
            loadings=[
                matrix[np.ix_(orders[level + 1], orders[level])]
                for level, matrix in enumerate(self.loadings)
            ],
            transitions=[
                matrix[np.ix_(order, order)]
                for matrix, order in zip(self.transitions, orders, strict=True)
            ],
            theta=[
                theta.take(order, axis=1)
                for theta, order in zip(self.theta, orders, strict=True)
            ],
            average=reorder(self.average),
            last=reorder(self.last),
        )
