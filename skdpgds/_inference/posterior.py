"""One chain's posterior means, in scikit-learn's orientation: a factor is a row."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import TYPE_CHECKING

import numpy as np

from .. import _kernels
from .._kernels import pad, padded
from .._model.dynamics import Dynamics, step
from .._model.likelihoods import Likelihood
from .._model.priors import Priors
from .._model.state import LatentState, Layer
from .local import LocalModel

if TYPE_CHECKING:
    from .._kernels._portable import Team

_ROWS_AT_ONCE = 2**12


@dataclass(frozen=True)
class Posterior:
    """What is kept of a chain's draws."""

    priors: Priors
    likelihood: Likelihood
    dynamics: Dynamics
    components: np.ndarray
    loadings: list[np.ndarray]
    transitions: list[np.ndarray]  # [from, to]
    theta: list[np.ndarray]
    delta: np.ndarray  # (n_steps,), also under a constant scale
    average: LatentState
    last: LatentState

    def local_model(self, team: Team) -> LocalModel:
        """Return the means in the layout that the filter and the smoother read."""
        layers = [
            Layer(
                theta=padded(0, len(moves)),
                loadings=pad(down.T),
                transitions=pad(moves.T),
                strengths=np.ones(len(moves)),
            )
            for down, moves in zip(
                [self.components, *self.loadings], self.transitions, strict=True
            )
        ]
        return LocalModel(
            priors=self.priors,
            likelihood=self.likelihood,
            dynamics=self.dynamics,
            layers=layers,
            average=self.average,
            team=team,
        )

    def step(
        self, theta: list[np.ndarray], rng: np.random.Generator | None = None
    ) -> list[np.ndarray]:
        """Return the next state of each row of theta: its mean, or a draw."""
        matrices = self.loadings, self.transitions
        return step(self.dynamics, self.priors.tau0, *matrices, theta, rng)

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
        return self.likelihood.of_columns(columns).mean_at(rates)

    def units(self) -> list[np.ndarray]:
        """Return, for each layer, how much data a unit of each factor stands for."""
        sizes = self.likelihood.event_sizes
        if sizes is None:
            return [np.ones(width) for width in self.priors.widths]
        units = [(self.components * sizes).sum(axis=1)]
        for matrix in self.loadings:
            units.append((matrix * units[-1]).sum(axis=1))
        return units

    def in_data_units(self) -> Posterior:
        """Return the means to show, where a count is a burst of several units."""
        sizes, units = self.likelihood.event_sizes, self.units()
        if sizes is None:
            return self

        def weighted(matrices: list[np.ndarray]) -> list[np.ndarray]:
            products = map(np.multiply, matrices, units)
            return [each / each.sum(axis=1, keepdims=True) for each in products]

        return replace(
            self,
            components=self.components * sizes / units[0][:, None],
            loadings=weighted(self.loadings),
            transitions=weighted(self.transitions),
            theta=list(map(np.multiply, self.theta, units)),
        )

    def factor_weights(self) -> list[np.ndarray]:
        """Return each factor's share of its layer."""
        weights = map(np.multiply, self.average.theta, self.units())
        return [(each + 1e-300) / (each + 1e-300).sum() for each in weights]

    def reordered(self, orders: list[np.ndarray]) -> Posterior:
        """Renumber each layer's factors. A copy of theta would double a fit's peak.

        So theta is changed in place, and this posterior must not be used again.
        """
        for theta, order in zip(self.theta, orders, strict=True):
            for block in np.array_split(theta, len(theta) // _ROWS_AT_ONCE + 1):
                block[...] = block[:, order]

        def reorder(latent: LatentState) -> LatentState:
            pairs = zip(latent.theta, orders, strict=True)
            return LatentState(
                theta=[theta[order] for theta, order in pairs], delta=latent.delta
            )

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
            average=reorder(self.average),
            last=reorder(self.last),
        )
