"""The fixed choices that define one model."""

import math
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

    def end_zeta(self, delta: float) -> list[float]:
        """Return each layer's zeta after a sequence's last row."""
        if not self.steady_state:
            return [0.0] * len(self.widths)
        zetas, below = [], delta / self.tau0
        for rate in self.rates:
            below = _fixed_point(below, rate)
            zetas.append(below)
        return zetas


def _fixed_point(below: float, rate: float) -> float:
    """Solve zeta = log(1 + (below + zeta) / rate) by Newton's method.

    The closed form, a Lambert W of exp(-below), underflows at real scales.
    """
    # Start above the root, from where the iteration falls to it monotonically.
    zeta = min(math.sqrt(2 * below), 1 + math.log1p(2 * below))
    for _ in range(50):
        excess = rate * math.expm1(zeta) - zeta - below
        step = excess / (rate * math.expm1(zeta) + (rate - 1))
        zeta -= step
        if step <= 1e-14 * zeta:
            break
    return zeta


def transition_prior(strengths: np.ndarray, stickiness: float) -> np.ndarray:
    """Return the prior counts [to, from]: nu_j nu_k, and xi nu_k on the diagonal."""
    prior = np.multiply.outer(strengths, strengths)
    np.fill_diagonal(prior, stickiness * strengths)
    return prior
