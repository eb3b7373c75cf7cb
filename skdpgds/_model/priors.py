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
    # For all layers below the top, or for each. None is learned.
    persistence: float | tuple[float, ...] | None = 0.5

    @property
    def learns_dynamics(self) -> bool:
        """Tell whether there is a persistence to learn. The top layer's is one."""
        return self.persistence is None and len(self.widths) > 1


def transition_prior(strengths: np.ndarray, stickiness: float) -> np.ndarray:
    """Return the prior counts [to, from]: nu_j nu_k, and xi nu_k on the diagonal."""
    prior = np.multiply.outer(strengths, strengths)
    np.fill_diagonal(prior, stickiness * strengths)
    return prior
