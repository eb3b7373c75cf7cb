"""The negative binomial by its mean and excess variance, accurate for huge counts.

Sums of log-gamma functions cancel to noise beyond about 1e9. Probabilities are
therefore found around the saddle point, as in Loader (2000).
"""

import numpy as np
from scipy import special, stats

_LEAST_EXCESS = 1e-6  # as a share of the mean
# From this variance over squared skewness on, a corrected normal is exact to a count.
_NEARLY_NORMAL = 1e6
# The correction for skewness stops growing at this many standard deviations.
_MAX_CORRECTED_SCORE = 40
# From this mean over size on, the Poisson's own noise is lost in its rate's.
_NOISELESS = 1e9
_STIRLING_SERIES_FROM = 15  # Below this, the error is found from log-gamma itself.
_DEVIANCE_SERIES_WITHIN = 1e-3  # of the mean, where the plain formula would cancel
_LEAST_SIZE = 1e-100
TINY = 1e-300  # It stands for zero under a logarithm or in a divisor.
MAX_POISSON_RATE = 1e18  # NumPy refuses a rate whose draws may overflow 64 bits.


def size_of(mean: np.ndarray, excess: np.ndarray) -> np.ndarray:
    """Return the shape of the gamma distribution that the Poisson rate follows."""
    return np.maximum(mean**2 / np.maximum(excess, _LEAST_EXCESS * mean), _LEAST_SIZE)


def _stirling_error(n: np.ndarray) -> np.ndarray:
    """Return log(n!) less Stirling's approximation to it."""
    small = np.minimum(n, _STIRLING_SERIES_FROM)
    direct = special.gammaln(small + 1) - (small + 0.5) * np.log(small) + small
    inverse = 1 / np.maximum(n, _STIRLING_SERIES_FROM)
    series = inverse * (1 / 12 - inverse**2 * (1 / 360 - inverse**2 / 1260))
    return np.where(n < _STIRLING_SERIES_FROM, direct - 0.5 * np.log(2 * np.pi), series)


def half_deviance(
    x: np.ndarray, mean: np.ndarray, gap: np.ndarray | None = None
) -> np.ndarray:
    """Return x log(x / mean) - x + mean. `gap` is x - mean, if that would round."""
    if gap is None:
        gap = x - mean
    is_near = np.abs(gap) < _DEVIANCE_SERIES_WITHIN * mean
    # Near the mean, use the Taylor series in the relative gap y.
    y = np.where(is_near, gap, 0) / mean
    series = mean * y**2 * (1 / 2 - y * (1 / 6 - y * (1 / 12 - y / 20)))
    return np.where(is_near, series, x * (np.log(x + TINY) - np.log(mean)) - gap)


def log_chance(
    x: np.ndarray, mean: np.ndarray, excess: np.ndarray | None = None
) -> np.ndarray:
    """Return log P(x). Without an excess, the distribution is Poisson."""
    # `log_p` holds for positive counts. Zero has a closed form of its own.
    n = np.maximum(x, TINY)
    log_p = -0.5 * np.log(2 * np.pi * n) - _stirling_error(n)
    if excess is None:
        return np.where(x > 0, log_p - half_deviance(n, mean), -mean)
    # As in a binomial of size + n trials, each of the two outcomes has a deviance.
    size = size_of(mean, excess)
    growth = (size + n) / (size + mean)
    gap = (n - mean) * (size / (size + mean))
    log_p = log_p - half_deviance(n, mean * growth, gap)
    log_p -= half_deviance(size, size * growth, -gap)
    log_p += (
        _stirling_error(size + n) - _stirling_error(size) - 0.5 * np.log1p(n / size)
    )
    return np.where(x > 0, log_p, _log_chance_of_zero(mean, size))


def _log_chance_of_zero(mean: np.ndarray, size: np.ndarray) -> np.ndarray:
    return -size * np.log1p(mean / size)


def _deviation_and_skewness(
    mean: np.ndarray, size: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    deviation = np.sqrt(mean * (1 + mean / size))
    return deviation, (1 + 2 * mean / size) / deviation


def tails(
    x: np.ndarray, mean: np.ndarray, excess: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Return P(X < x) and P(X > x), each with half of P(x).

    The tail that leads away from the mean may be tiny. So it is found directly, and
    the other is the remainder.
    """
    size = size_of(mean, excess)
    deviation, skewness = _deviation_and_skewness(mean, size)
    # This is a normal score, with the Cornish-Fisher correction for skewness.
    score = (x - mean) / deviation
    score -= skewness * (np.minimum(score**2, _MAX_CORRECTED_SCORE**2) - 1) / 6
    outer = special.ndtr(-np.abs(score))
    is_high = score > 0

    skewed = skewness**2 * _NEARLY_NORMAL > 1
    is_high[skewed] = (x > mean)[skewed]
    size = size[skewed]
    outer[skewed] = _exact_outer_tail(x[skewed], mean[skewed], excess[skewed], size)
    return np.where(is_high, 1 - outer, outer), np.where(is_high, outer, 1 - outer)


def _exact_outer_tail(
    x: np.ndarray, mean: np.ndarray, excess: np.ndarray, size: np.ndarray
) -> np.ndarray:
    """Return the tail from x away from the mean, with half of P(x)."""
    is_high = x > mean
    beyond = special.betainc(
        np.where(is_high, x + 1, size),
        np.where(is_high, size, np.maximum(x, 1)),
        np.where(is_high, mean, size) / (size + mean),
    )
    at_x = np.exp(log_chance(x, mean, excess))
    beyond *= x > 0  # Nothing lies below zero.
    return np.minimum(beyond + at_x / 2, 1)


def quantile(
    level: np.ndarray | float, mean: np.ndarray, excess: np.ndarray
) -> np.ndarray:
    """Return the smallest count at which the distribution reaches `level`."""
    size = size_of(mean, excess)
    deviation, skewness = _deviation_and_skewness(mean, size)
    normal = skewness**2 * _NEARLY_NORMAL <= 1
    # This is the normal quantile, with the Cornish-Fisher correction for skewness.
    score = special.ndtri(level)
    level = np.broadcast_to(level, mean.shape)
    shift = score + np.where(normal, skewness, 0) * (score**2 - 1) / 6
    out = np.where(normal, np.ceil(mean + deviation * shift - 0.5), 0)

    # Of the others, those whose zero already reaches the level are done.
    positive = ~normal & (np.exp(_log_chance_of_zero(mean, size)) < level)
    noiseless = positive & (mean > _NOISELESS * np.maximum(size, 1))
    rates = (
        special.gammaincinv(size[noiseless], level[noiseless])
        * (mean / size)[noiseless]
    )
    out[noiseless] = np.round(rates)

    exact = positive & ~noiseless
    size, mean = size[exact], mean[exact]
    out[exact] = stats.nbinom.ppf(level[exact], size, size / (size + mean))
    return out


def sample(
    mean: np.ndarray, excess: np.ndarray | None, rng: np.random.Generator
) -> np.ndarray:
    """Draw one count for each mean."""
    if excess is not None:
        size = size_of(mean, excess)
        mean = rng.standard_gamma(size) * (mean / size)
    return rng.poisson(np.minimum(mean, MAX_POISSON_RATE))
