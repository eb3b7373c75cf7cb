"""The fixed choices that define one model."""

from dataclasses import dataclass

import numpy as np

FILTER_ROUNDS = 8
_MOST_SPARSENING = 4.0  # of the upper loadings' prior. More costs held-out likelihood.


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
    # How many times quicker learned upper layers may be than on a long series.
    haste: float = 1.0
    filter_rounds: int = FILTER_ROUNDS  # of four EM steps, for each row

    @property
    def learns_dynamics(self) -> bool:
        """Tell whether there is a persistence to learn. The top layer's is one."""
        return self.persistence is None and len(self.widths) > 1

    def loading_prior(self, level: int) -> float:
        """Return eta. Where few counts reach a layer, eta0 would drown them."""
        if level == 0 or not self.learns_dynamics:
            return self.eta0
        return self.eta0 / min(self.haste, _MOST_SPARSENING)


def transition_prior(strengths: np.ndarray, stickiness: float) -> np.ndarray:
    """Return the prior counts [to, from]: nu_j nu_k, and xi nu_k on the diagonal."""
    prior = np.multiply.outer(strengths, strengths)
    np.fill_diagonal(prior, stickiness * strengths)
    return prior
