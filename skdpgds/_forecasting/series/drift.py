"""Follow a rhythm that has moved away from its fitted profile.

For each phase, a running mean holds the log of what all columns together had over what
was expected. It counts only as far as it has lately foretold that ratio. This needs
no example in the training rows, and does next to nothing while the profile holds.
"""

import numpy as np

from ..._effects.effects import Factors
from .history import History, Memory, fresh
from .settings import SETTINGS


def fresh_drift(periods: tuple[int, ...]) -> Memory:
    """Return the memory of no drift."""
    drifts = {f"drift_{p}": fresh(0, 1, (p, 1, 1)) for p in periods}
    return drifts | {
        f"trust_{p}": fresh(0, SETTINGS.first_doubt, (1, 1, 1)) for p in periods
    }


def track_drift(
    history: History, periods: tuple[int, ...], ratios: np.ndarray, factors: Factors
) -> None:
    """Take in each row's pooled ratio of values to expected values, (n, 1)."""
    logs, origins = np.log(ratios).clip(-1, 1), np.arange(len(ratios))
    for period in periods:
        phases = factors.phases.get(period, 0 * origins)
        seen = np.array(history.seen.any(axis=1, keepdims=True), np.float64)
        seen *= period in factors.phases
        history.run(f"drift_{period}", logs, seen, [SETTINGS.phase_gain], phases)
        foretold = history.at_phase(f"drift_{period}", origins, phases)
        scatter = foretold**2 + SETTINGS.first_doubt * logs**2
        history.run(
            f"trust_{period}", logs * foretold, seen * scatter, [SETTINGS.trust_gain]
        )
        logs = logs - _log_drift(history, period, origins, phases)


def _log_drift(
    history: History, period: int, origins: np.ndarray, phases: np.ndarray
) -> np.ndarray:
    trust = SETTINGS.trust_slope * (
        history.found[f"trust_{period}"][0, origins] - SETTINGS.least_trust
    )
    return trust.clip(0, 1) * history.at_phase(f"drift_{period}", origins, phases)


def drift_factors(
    history: History, periods: tuple[int, ...], origins: np.ndarray, target: Factors
) -> np.ndarray:
    """Return the factor on the profiles that each origin expects at its target."""
    logs = np.zeros((len(origins), 1))
    for period in periods:
        if period in target.phases:
            logs += _log_drift(history, period, origins, target.phases[period])
    return np.exp(logs)
