"""The model's expected values of some rows, made a block at a time."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from .. import _kernels
from .._inference.posterior import Posterior


@dataclass(frozen=True)
class Rates:
    """For each chain, the rows' bottom theta times delta."""

    posteriors: list[Posterior]
    states: list[np.ndarray]  # each (n_steps, n_components)

    @classmethod
    def of(cls, posteriors: list[Posterior]) -> Rates:
        """Return the rates of the rows that the posteriors were found from."""
        states = [
            posterior.theta[0] * posterior.delta[:, None] for posterior in posteriors
        ]
        return cls(posteriors=posteriors, states=states)

    def means(
        self,
        rows: np.ndarray | slice,
        columns: np.ndarray | slice,
        exposure: np.ndarray,
    ) -> np.ndarray:
        """Average the chains' expected values, (n_rows, n_columns), at an exposure."""
        total = np.zeros(())
        for posterior, states in zip(self.posteriors, self.states, strict=True):
            rates = _kernels.core.project(
                states[rows], posterior.components[:, columns]
            )
            rates *= exposure
            total = total + posterior.likelihood.of_columns(columns).mean_at(rates)
        return total / len(self.states)
