"""Follow a rhythm that has moved away from its fitted profile.

For each phase, a running mean holds the log of what all columns together had over what
was expected. It counts only as far as it has lately foretold that ratio. This needs
no example in the training rows, and does next to nothing while the profile holds.
"""

import numpy as np

from ..._effects.effects import Factors
from .history import History, Memory, fresh_ratio, phases_or_zeros
from .settings import SETTINGS

_MAX_LOG_RATIO = 1  # of one row, up or down


def fresh_drift(periods: tuple[int, ...]) -> Memory:
    """Return the memory of no drift."""
    drifts = {
        f"drift_{period}": fresh_ratio(0, weight=1, n_columns=1, n_slots=period)
        for period in periods
    }
    trusts = {
        f"trust_{period}": fresh_ratio(0, weight=SETTINGS.first_doubt, n_columns=1)
        for period in periods
    }
    return drifts | trusts


def track_drift(
    history: History, periods: tuple[int, ...], ratios: np.ndarray, factors: Factors
) -> None:
    """Take in each row's pooled ratio of values to expected values, (n, 1)."""
    logs = np.log(ratios).clip(-_MAX_LOG_RATIO, _MAX_LOG_RATIO)
    origins = np.arange(len(ratios))
    for period in periods:
        phases = phases_or_zeros(factors, period, len(ratios))
        seen = np.zeros(ratios.shape)
        if period in factors.phases:
            seen[history.seen.any(axis=1)] = 1
        drift = f"drift_{period}"
        history.run(drift, logs, seen, gains=[SETTINGS.phase_gain], phases=phases)

        # The trust is the slope of a running regression on what the drift foretold.
        foretold = history.at_phase(drift, origins, phases)
        scatter = foretold**2 + SETTINGS.first_doubt * logs**2
        history.run(
            f"trust_{period}",
            logs * foretold,
            seen * scatter,
            gains=[SETTINGS.trust_gain],
        )
        # The next period gets what this one has not explained.
        logs = logs - _log_drift(history, period, origins, phases)


def _log_drift(
    history: History, period: int, origins: np.ndarray, phases: np.ndarray
) -> np.ndarray:
    """Return each origin's drift of a phase, as far as it is trusted: (n, 1)."""
    (trust,) = history.at(f"trust_{period}", origins)
    share = (SETTINGS.trust_slope * (trust - SETTINGS.least_trust)).clip(0, 1)
    return share * history.at_phase(f"drift_{period}", origins, phases)


def drift_factors(
    history: History, periods: tuple[int, ...], origins: np.ndarray, target: Factors
) -> np.ndarray:
    """Return the factor on the profiles that each origin expects at its target."""
    logs = np.zeros((len(origins), 1))
    for period in periods:
        if period in target.phases:
            logs += _log_drift(history, period, origins, target.phases[period])
    return np.exp(logs)
