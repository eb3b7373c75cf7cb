"""The sums that become posterior means."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from .._model.dynamics import Dynamics
from .._model.likelihoods import Likelihood
from .._model.state import Path


class Sums:
    """Running sums of conditional means, which vary less than the draws do."""

    def __init__(self, path: Path, *, matrices: bool, theta: bool) -> None:
        def zeros(like: np.ndarray, *, wanted: bool) -> np.ndarray | None:
            return np.zeros(like.shape) if wanted else None

        layers = path.layers
        self.theta = [zeros(layer.theta, wanted=theta) for layer in layers]
        self.loadings = [zeros(layer.loadings, wanted=matrices) for layer in layers]
        self.transitions = [
            zeros(layer.transitions, wanted=matrices) for layer in layers
        ]
        self.delta = np.zeros_like(path.delta)
        self.link_parameters = np.zeros_like(path.likelihood.link_parameters)
        self.dynamics = path.dynamics  # their mean so far
        self.n_draws = 0

    def clear(self) -> None:
        """Forget the draws so far."""
        for total in self.theta + self.loadings + self.transitions:
            if total is not None:
                total.fill(0)
        self.delta.fill(0)
        self.link_parameters.fill(0)
        self.n_draws = 0

    def add_scales(
        self, delta: np.ndarray | float, likelihood: Likelihood, dynamics: Dynamics
    ) -> None:
        """Close one draw. The kernels have added its arrays."""
        self.delta += delta
        self.link_parameters += likelihood.link_parameters
        self.n_draws += 1
        self.dynamics = self.dynamics.toward(dynamics, 1 / self.n_draws)

    def means(self, sums: Sequence[np.ndarray | None]) -> list[np.ndarray]:
        """Turn one of the lists of sums into means, in place."""
        totals = [total for total in sums if total is not None]
        return [np.divide(total, self.n_draws, out=total) for total in totals]

    def states(self, observed: np.ndarray) -> tuple[list[np.ndarray], np.ndarray]:
        """Return the means of theta, in place, and one mean delta for each row.

        Delta and theta move against each other, so the product of their plain means
        would overstate the rates. The bottom layer's is weighted by delta instead.
        """
        theta = self.means(self.theta)
        delta = np.broadcast_to(self.delta / self.n_draws, observed.shape)
        theta[0] /= np.where(observed, delta, 1)[:, None]
        seen = np.flatnonzero(observed)
        if not len(seen):
            return theta, delta.copy()
        # A missing row takes its neighbours' delta, not a draw from the prior.
        return theta, np.interp(np.arange(len(observed)), seen, delta[seen])
