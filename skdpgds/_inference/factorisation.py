"""Steps of EM for counts whose rates are theta times loadings, with no dynamics."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from .. import _kernels
from .._input.rows import Rows
from .._kernels import pad, padded
from .._model.likelihoods import Likelihood

if TYPE_CHECKING:
    from .._kernels._portable import Team

# Prior counts, which keep every weight where a sampler can still revive it.
_THETA_PRIOR, _LOADING_PRIOR = 0.3, 0.1
_LEAST_EXPOSURE = 1e-3  # of a column, as a share of the usual


class Factorisation:
    """Some rows, and their theta. A step costs the same whatever a cell holds."""

    def __init__(
        self, rows: Rows, likelihood: Likelihood, theta: np.ndarray, team: Team
    ) -> None:
        self.likelihood, self.theta, self.team = likelihood, pad(theta), team
        self.by_row, self.by_column = rows.cells(), rows.cells(by_column=True)
        self.weights, self.uneven = rows.weights, rows.uneven()
        self.counts, self.coverage = padded(*theta.shape), padded(*theta.shape)
        self.coverage[...] = self.weights[:, None]

    def update_theta(self, loadings: np.ndarray) -> None:
        """Take one step, with a prior centred on each factor's mean."""
        core, theta, given = _kernels.core, self.theta, (self.likelihood, self.weights)
        core.expect_counts(self.by_row, *given, theta, loadings, self.counts, self.team)
        if self.uneven is not None:
            core.cover(self.uneven, loadings, self.coverage, self.team)
        core.maximise_theta(theta, self.counts, self.coverage, _THETA_PRIOR, self.team)

    def step(self, loadings: np.ndarray) -> np.ndarray:
        """Update theta, and return weights that `set_loadings` can add up."""
        self.update_theta(loadings)
        core, given = _kernels.core, (self.likelihood, self.weights)
        counts = padded(*loadings.shape)
        core.expect_counts(
            self.by_column, *given, loadings, self.theta, counts, self.team
        )
        if self.uneven is not None:
            exposed = padded(*loadings.shape)
            core.expose_theta(self.uneven, self.weights, self.theta, exposed, self.team)
            whole = self.theta.sum(axis=0)
            counts /= np.maximum(exposed / whole, _LEAST_EXPOSURE)
            # The loadings will sum to one, so theta takes over their scale.
            self.theta *= (counts.sum(axis=0) + _LOADING_PRIOR) / whole
        return counts


def set_loadings(loadings: np.ndarray, weights: list[np.ndarray]) -> None:
    """Finish a step, from the weights of all partitions."""
    total = sum(weights[1:], weights[0] + np.float32(_LOADING_PRIOR))
    np.divide(total, total.sum(axis=0), out=loadings)
