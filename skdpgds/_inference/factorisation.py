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
_THETA_PRIOR = 0.3
_LOADING_PRIOR = 0.1
_LEAST_EXPOSURE = 1e-3  # of a column, as a share of the usual


class Factorisation:
    """Some rows, and their theta. A step costs the same whatever a cell holds.

    Theta, its expected counts and their coverage are (n_rows, K). Loadings, and the
    weights that a step returns, are (n_features, K).
    """

    def __init__(
        self, rows: Rows, likelihood: Likelihood, theta: np.ndarray, team: Team
    ) -> None:
        self.likelihood = likelihood
        self.theta = pad(theta)
        self.team = team
        self.by_row = rows.cells()
        self.by_column = rows.cells(by_column=True)
        self.weights = rows.weights
        self.uneven = rows.uneven()
        self.counts = padded(*theta.shape)
        self.coverage = padded(*theta.shape)
        self.coverage[...] = self.weights[:, None]

    def update_theta(self, loadings: np.ndarray) -> None:
        """Take one step, with a prior centred on each factor's mean."""
        _kernels.core.expect_counts(
            self.by_row,
            self.likelihood,
            exposure=self.weights,
            weights=self.theta,
            cross_weights=loadings,
            out=self.counts,
            team=self.team,
        )
        if self.uneven is not None:
            _kernels.core.cover(self.uneven, loadings, self.coverage, self.team)
        _kernels.core.maximise_theta(
            self.theta, self.counts, self.coverage, _THETA_PRIOR, self.team
        )

    def step(self, loadings: np.ndarray) -> np.ndarray:
        """Update theta, and return weights that `set_loadings` can add up."""
        self.update_theta(loadings)
        counts = padded(*loadings.shape)
        _kernels.core.expect_counts(
            self.by_column,
            self.likelihood,
            exposure=self.weights,
            weights=loadings,
            cross_weights=self.theta,
            out=counts,
            team=self.team,
        )
        if self.uneven is not None:
            # A column's counts are divided by the share of theta that it was shown.
            exposed = padded(*loadings.shape)
            _kernels.core.expose_theta(
                self.uneven, self.weights, self.theta, exposed, self.team
            )
            theta_totals = self.theta.sum(axis=0)
            counts /= np.maximum(exposed / theta_totals, _LEAST_EXPOSURE)
            # The loadings will sum to one, so theta takes over their scale.
            self.theta *= (counts.sum(axis=0) + _LOADING_PRIOR) / theta_totals
        return counts


def set_loadings(loadings: np.ndarray, weights: list[np.ndarray]) -> None:
    """Finish a step, from the weights of all partitions."""
    total = sum(weights[1:], start=weights[0] + np.float32(_LOADING_PRIOR))
    np.divide(total, total.sum(axis=0), out=loadings)
