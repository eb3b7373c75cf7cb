"""The negative binomial by its mean and excess variance, accurate for huge counts.

Sums of log-gamma functions cancel to noise beyond about 1e9. Probabilities are
therefore found around the saddle point, as in Loader (2000).
"""

import numpy as np
from scipy import special, stats

_LEAST_EXCESS = 1e-6  # as a share of the mean
# From this variance over squared skewness on, a corrected normal is exact to a count.
_NEARLY_NORMAL = 1e6


def size_of(mean: np.ndarray, excess: np.ndarray) -> np.ndarray:
    """Return the shape of the gamma distribution that the Poisson rate follows."""
    return np.maximum(mean**2 / np.maximum(excess, _LEAST_EXCESS * mean), 1e-100)


def _stirling_error(n: np.ndarray) -> np.ndarray:
    small, large = np.minimum(n, 15), 1 / np.maximum(n, 15)
    direct = special.gammaln(small + 1) - (small + 0.5) * np.log(small) + small
    series = large * (1 / 12 - large**2 * (1 / 360 - large**2 / 1260))
    return np.where(n < 15, direct - 0.5 * np.log(2 * np.pi), series)


def half_deviance(
    x: np.ndarray, mean: np.ndarray, gap: np.ndarray | None = None
) -> np.ndarray:
    """Return x log(x / mean) - x + mean. `gap` is x - mean, if that would round."""
    gap = x - mean if gap is None else gap
    near = np.abs(gap) < 1e-3 * mean
    y = np.where(near, gap, 0) / mean
    series = mean * y**2 * (1 / 2 - y * (1 / 6 - y * (1 / 12 - y / 20)))
    return np.where(near, series, x * (np.log(x + 1e-300) - np.log(mean)) - gap)


def log_chance(
    x: np.ndarray, mean: np.ndarray, excess: np.ndarray | None = None
) -> np.ndarray:
    """Return log P(x). Without an excess, the distribution is Poisson."""
    n = np.maximum(x, 1e-300)
    own = -0.5 * np.log(2 * np.pi * n) - _stirling_error(n)
    if excess is None:
        return np.where(x > 0, own - half_deviance(n, mean), -mean)
    size = size_of(mean, excess)
    growth, gap = (size + n) / (size + mean), (n - mean) * (size / (size + mean))
    own = own - half_deviance(n, mean * growth, gap)
    own -= half_deviance(size, size * growth, -gap)
    own += _stirling_error(size + n) - _stirling_error(size) - 0.5 * np.log1p(n / size)
    return np.where(x > 0, own, -size * np.log1p(mean / size))


def _shape(mean: np.ndarray, size: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the standard deviation and the skewness."""
    deviation = np.sqrt(mean * (1 + mean / size))
    return deviation, (1 + 2 * mean / size) / deviation


def tails(
    x: np.ndarray, mean: np.ndarray, excess: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Return P(X < x) and P(X > x), each with half of P(x)."""
    size = size_of(mean, excess)
    deviation, skewness = _shape(mean, size)
    score = (x - mean) / deviation
    score -= skewness * (np.minimum(score**2, 1600) - 1) / 6
    near = special.ndtr(
        -np.abs(score)
    )  # the smaller tail, which must not be a remainder
    upper, exact = score > 0, skewness**2 * _NEARLY_NORMAL > 1
    upper[exact] = (x > mean)[exact]
    x, mean, size, high = x[exact], mean[exact], size[exact], upper[exact]
    beyond = special.betainc(
        np.where(high, x + 1, size),
        np.where(high, size, np.maximum(x, 1)),
        np.where(high, mean, size) / (size + mean),
    )
    own = np.exp(log_chance(x, mean, excess[exact]))
    near[exact] = np.minimum(beyond * (x > 0) + own / 2, 1)
    return np.where(upper, 1 - near, near), np.where(upper, near, 1 - near)


def quantile(level: float, mean: np.ndarray, excess: np.ndarray) -> np.ndarray:
    """Return the smallest count at which the distribution reaches `level`."""
    size, score = size_of(mean, excess), special.ndtri(level)
    deviation, skewness = _shape(mean, size)
    normal = skewness**2 * _NEARLY_NORMAL <= 1
    shift = score + np.where(normal, skewness, 0) * (score**2 - 1) / 6
    out = np.where(normal, np.ceil(mean + deviation * shift - 0.5), 0)
    rest = ~normal & (np.exp(-size * np.log1p(mean / size)) < level)
    # Where the Poisson's own noise is lost in the rate's, the rate's quantile serves.
    vast = rest & (mean > 1e9 * np.maximum(size, 1))
    rates = special.gammaincinv(size[vast], level) * (mean / size)[vast]
    out[vast] = np.round(rates)
    size, mean = size[rest & ~vast], mean[rest & ~vast]
    out[rest & ~vast] = stats.nbinom.ppf(level, size, size / (size + mean))
    return out


def sample(
    mean: np.ndarray, excess: np.ndarray | None, rng: np.random.Generator
) -> np.ndarray:
    """Draw one count for each mean."""
    if excess is not None:
        size = size_of(mean, excess)
        mean = rng.standard_gamma(size) * (mean / size)
    return rng.poisson(np.minimum(mean, 1e18))
