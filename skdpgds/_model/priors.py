"""The fixed choices that define one model."""

from dataclasses import dataclass

import numpy as np


@dataclass(frozen=True)
class Priors:
    """Layer sizes, dynamics and hyperparameters."""

    widths: tuple[int, ...]
    dynamics: str = "balanced"
    per_step: bool = False
    steady_state: bool = False
    tau0: float = 1.0
    gamma0: float = 100.0
    eta0: float = 0.1
    epsilon0: float = 0.1

    @property
    def rates(self) -> tuple[float, ...]:
        """Return c_l. Balanced layers average their two inputs; the top has one."""
        lower = 2.0 if self.dynamics == "balanced" else 1.0
        return (lower,) * (len(self.widths) - 1) + (1.0,)


def transition_prior(strengths: np.ndarray, stickiness: float) -> np.ndarray:
    """Return the prior counts [to, from]: nu_j nu_k, and xi nu_k on the diagonal."""
    prior = np.multiply.outer(strengths, strengths)
    np.fill_diagonal(prior, stickiness * strengths)
    return prior
