"""Tell from the trace whether burn-in was too short."""

import numpy as np

_MIN_DRAWS = 4
# A rise counts when it is clear of the noise, and also large enough to matter:
# chains on big data keep finding slightly better states for ever.
_RISE_IN_DEVIATIONS = 4.0
_RISE_AS_SHARE = 0.01
# Noise that was measured on n draws is widened by a share of this over n.
_FEW_DRAWS_MARGIN = 4


def still_climbing(log_likelihood: np.ndarray) -> bool:
    """Compare the first and last quarters of one chain's trace after burn-in."""
    if len(log_likelihood) < _MIN_DRAWS:
        return False
    quarter = len(log_likelihood) // 4
    rise = log_likelihood[-quarter:].mean() - log_likelihood[:quarter].mean()
    # The noise is the scatter of the late draws around their own straight line.
    late = log_likelihood[-max(quarter, _MIN_DRAWS) :]
    steps = np.arange(len(late))
    trend = np.polynomial.Polynomial.fit(steps, late, deg=1)
    noise = np.std(late - trend(steps), ddof=2) * (1 + _FEW_DRAWS_MARGIN / len(late))
    least_rise = max(_RISE_IN_DEVIATIONS * noise, _RISE_AS_SHARE * abs(late.mean()))
    return bool(rise > least_rise)
