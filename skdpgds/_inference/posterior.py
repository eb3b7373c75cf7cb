"""One chain's posterior means, in scikit-learn's orientation: a factor is a row."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import TYPE_CHECKING

import numpy as np

from .. import _kernels
from .._kernels import pad, padded
from .._model.counts import TINY
from .._model.dynamics import Dynamics, step
from .._model.likelihoods import Likelihood
from .._model.priors import Priors
from .._model.state import LatentState, Layer
from .local import LocalModel

if TYPE_CHECKING:
    from .._kernels._portable import Team

_ROWS_AT_ONCE = 2**12  # of theta are copied, while its factors are renumbered


@dataclass(frozen=True)
class Posterior:
    """What is kept of a chain's draws."""

    priors: Priors
    likelihood: Likelihood
    dynamics: Dynamics
    components: np.ndarray  # (K, n_features): the bottom layer's loadings
    loadings: list[np.ndarray]  # per upper layer, (K, K of the layer below)
    transitions: list[np.ndarray]  # per layer, (K, K): [from, to]
    theta: list[np.ndarray]  # per layer, (n_steps, K)
    delta: np.ndarray  # (n_steps,), also under a constant scale
    average: LatentState
    last: LatentState

    def local_model(self, team: Team) -> LocalModel:
        """Return the means in the layout that the filter and the smoother read."""
        all_loadings = [self.components, *self.loadings]
        layers = [
            Layer(
                theta=padded(0, len(transitions)),
                loadings=pad(loadings.T),
                transitions=pad(transitions.T),
                strengths=np.ones(len(transitions)),
            )
            for loadings, transitions in zip(
                all_loadings, self.transitions, strict=True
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
        return step(
            self.dynamics, self.priors.tau0, self.loadings, self.transitions, theta, rng
        )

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
        sizes = self.likelihood.event_sizes
        if sizes is None:
            return self
        units = self.units()

        def times_units(arrays: list[np.ndarray]) -> list[np.ndarray]:
            """Scale arrays whose columns are the factors of layer 0, 1 and so on."""
            return [array * unit for array, unit in zip(arrays, units, strict=False)]

        def normalised(matrices: list[np.ndarray]) -> list[np.ndarray]:
            for matrix in matrices:
                matrix /= matrix.sum(axis=1, keepdims=True)
            return matrices

        return replace(
            self,
            components=self.components * sizes / units[0][:, None],
            loadings=normalised(times_units(self.loadings)),
            transitions=normalised(times_units(self.transitions)),
            theta=times_units(self.theta),
        )

    def factor_weights(self) -> list[np.ndarray]:
        """Return each factor's share of its layer."""
        shares = []
        for theta, units in zip(self.average.theta, self.units(), strict=True):
            weights = theta * units + TINY
            shares.append(weights / weights.sum())
        return shares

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
