"""Tell from the trace whether burn-in was too short."""

import numpy as np

_MIN_DRAWS = 4
# A rise counts when it is clear of the noise, and also large enough to matter:
# chains on big data keep finding slightly better states for ever.
_RISE_IN_DEVIATIONS = 4.0
_RISE_AS_SHARE = 0.01


def still_climbing(log_likelihood: np.ndarray) -> bool:
    """Compare the first and last quarters of one chain's trace after burn-in."""
    if len(log_likelihood) < _MIN_DRAWS:
        return False
    size = len(log_likelihood) // 4
    late = log_likelihood[-max(size, _MIN_DRAWS) :]
    rise = log_likelihood[-size:].mean() - log_likelihood[:size].mean()
    steps = np.arange(len(late))
    trend = np.polynomial.Polynomial.fit(steps, late, 1)
    noise = np.std(late - trend(steps), ddof=2) * (1 + 4 / len(late))
    return bool(
        rise > max(_RISE_IN_DEVIATIONS * noise, _RISE_AS_SHARE * abs(late.mean()))
    )
