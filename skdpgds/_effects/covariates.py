"""A Poisson regression beside a local level, shrunk toward what all columns share.

Covariates have the shape (n_steps, n_columns or 1, n_covariates). In `einsum`, t is a
row, v a column, and p, q and r are covariates. Raw covariates are halved before they
are subtracted, since a difference of halves cannot overflow.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from .._input.conditions import of_columns
from .._utils.warnings import warn
from .level import TINY_SUM, ColumnBlock
from .settings import SETTINGS

_ROUNDING_ERROR = 1e-14  # relative to a covariate's size
_POOLED_VARIANCE = 1e-12  # so small that every column takes the pooled slopes


@dataclass(frozen=True)
class Regression:
    """Effects on covariates that are scaled to run from zero to one."""

    lowest: np.ndarray  # (n_covariates,)
    highest: np.ndarray
    slopes: np.ndarray  # (1, n_features or 1, n_covariates)
    offsets: np.ndarray  # (1, n_features or 1): these give the factors a mean of one

    @classmethod
    def spanning(cls, values: np.ndarray) -> Regression:
        """Return no effect, over the range of these covariates without their strays.

        A stray would set the scale, and by its leverage the slope as well.
        """
        usual = np.where(_strays(values), np.nan, values)
        return cls(
            lowest=np.nanmin(usual, axis=(0, 1)),
            highest=np.nanmax(usual, axis=(0, 1)),
            slopes=np.zeros((1, 1, values.shape[2])),
            offsets=np.zeros((1, 1)),
        )

    @property
    def is_shared(self) -> bool:
        """Tell whether the same covariates give all columns the same factor."""
        return self.slopes.shape[1] == self.offsets.shape[1] == 1

    @property
    def _half_spans(self) -> np.ndarray:
        """Return half of each range. That of a constant, to rounding, is endless."""
        spans = self.highest / 2 - self.lowest / 2
        return np.where(spans > _ROUNDING_ERROR * np.abs(self.highest), spans, np.inf)

    @property
    def effects(self) -> np.ndarray:
        """Return the change in the log of the mean for one unit of each covariate."""
        return (self.slopes[0] / self._half_spans / 2).T

    def scaled(self, values: np.ndarray) -> np.ndarray:
        """Return covariates on the slopes' scale, and within their reach."""
        with np.errstate(over="ignore"):
            shares = (values / 2 - self.lowest / 2) / self._half_spans
        return shares.clip(-SETTINGS.reach, 1 + SETTINGS.reach)

    def factors(
        self, values: np.ndarray, columns: np.ndarray | slice = slice(None)
    ) -> np.ndarray:
        """Return the factors of some columns, or of all."""
        scaled = self.scaled(of_columns(values, columns))
        slopes = of_columns(self.slopes, columns)
        logs = of_columns(self.offsets, columns)
        for covariate in range(scaled.shape[2]):
            logs = logs + scaled[..., covariate] * slopes[..., covariate]
        return _bounded_exp(logs)

    def beyond_reach(self, values: np.ndarray) -> np.ndarray:
        """Mark the values that lie far outside the range."""
        low = self.lowest / 2
        high = self.highest / 2
        halves = values / 2
        reach = SETTINGS.reach * (high - low) + _ROUNDING_ERROR * abs(self.highest)
        return (halves > high + reach) | (halves < low - reach)

    def check(self, values: np.ndarray) -> None:
        """Refuse another number of covariates, and warn of values far from training."""
        if values.shape[2] != len(self.lowest):
            raise ValueError(
                f"covariates has {values.shape[2]} columns, but had {len(self.lowest)} "
                "in fit. Give the same covariates in the same order."
            )
        far = self.beyond_reach(values)
        if far.any():
            row, column, covariate = np.unravel_index(far.argmax(), far.shape)
            value = values[row, column, covariate]
            warn(
                f"Column {covariate} of covariates is {value:g} at row {row}, far "
                f"outside its training range of {self.lowest[covariate]:g} to "
                f"{self.highest[covariate]:g}. It is read as if it were only one range "
                "outside. Check its unit, or fit on rows that cover it."
            )


def _strays(values: np.ndarray) -> np.ndarray:
    """Mark the rare values that lie several ranges away from all the others."""
    n_steps = len(values)
    n_rare = 0
    if n_steps >= SETTINGS.least_rows_for_strays:
        n_rare = max(n_steps // SETTINGS.rows_per_stray, 1)
    ranks = [n_rare, n_steps - 1 - n_rare]
    column_lows, column_highs = np.partition(values, ranks, axis=0)[ranks] / 2
    low = column_lows.min(axis=0)
    high = column_highs.max(axis=0)
    distances = np.maximum(values / 2 - high, low - values / 2)
    # A covariate that is nearly always the same, as a holiday is, has no strays.
    return (distances / SETTINGS.stray_ranges > high - low) & (high > low)


def _bounded_exp(logs: np.ndarray) -> np.ndarray:
    return np.exp(logs.clip(-SETTINGS.max_log_factor, SETTINGS.max_log_factor))


@dataclass(frozen=True)
class Information:
    """What each column's counts say of its slopes, as a Gaussian likelihood."""

    curvature: np.ndarray  # (n_columns, n_covariates, n_covariates)
    # The curvature times the slopes after a Newton step: (n_columns, n_covariates).
    targets: np.ndarray


@dataclass(frozen=True)
class Shrinkage:
    """The pooled slopes, and the variance of the columns' own around them."""

    mean: np.ndarray  # (n_covariates,)
    variances: np.ndarray  # (n_covariates,)


def window_for(scaled: np.ndarray) -> int:
    """Return the rows in a level too slow to follow a spell, such as a day of hours."""
    n_changes = (scaled[1:] != scaled[:-1]).mean(axis=1).sum(axis=0)
    n_unusual = (scaled != np.median(scaled, axis=0)).mean(axis=1).sum(axis=0)
    recurs = n_changes > 1  # A lasting step is a matter for the level.
    # Each spell of unusual rows makes two changes, one at either end.
    spell_length = (2 * n_unusual[recurs] / n_changes[recurs]).max(initial=0)
    longest = len(scaled) / SETTINGS.windows_in_series
    window = int(min(SETTINGS.spells_in_window * spell_length, longest))
    if window % 2 == 0:
        window += 1  # Only an odd window is centred on its row.
    return max(window, SETTINGS.covariate_window)


def log_factors(scaled: np.ndarray, slopes: np.ndarray) -> np.ndarray:
    """Return (n_steps, n_columns) logs, for slopes (n_columns, n_covariates)."""
    by_column = np.broadcast_to(scaled, (len(scaled), *slopes.shape))
    return np.einsum("tvp,vp->tv", by_column, slopes)


def information_at(
    slopes: np.ndarray,
    block: ColumnBlock,
    scaled: np.ndarray,
    *,
    season: np.ndarray,
    window: int,
) -> Information:
    """Expand the likelihood around some slopes, under (n_steps, n_columns) seasons.

    The level is profiled out, so only departures from a covariate's local mean count.
    """
    logs = log_factors(scaled, slopes)
    logs -= logs.mean(axis=0)
    means = block.expected(season * _bounded_exp(logs), window)
    # A covariate's local mean weighs each row by its expected count.
    local_sums = block.window_sums(means[..., None] * scaled, window)
    totals = np.maximum(block.window_sums(means, window), TINY_SUM * block.unit)
    centred = (scaled - local_sums / totals[..., None]).clip(-1, 1)
    centred = np.moveaxis(centred, 2, 0).copy()  # (n_covariates, n_steps, n_columns)
    weights = block.weights(means)
    curvature = np.einsum("ptv,qtv->vpq", centred * means, centred)
    curvature = curvature * weights[:, None, None]
    gradient = np.einsum("ptv,tv->vp", centred, block.values - means) * weights[:, None]
    targets = gradient + np.einsum("vpq,vq->vp", curvature, slopes)
    return Information(curvature=curvature, targets=targets)


def choose_shrinkage(information: Information, *, by_column: bool) -> Shrinkage:
    """Fit the slopes' mean and variances over the columns, by empirical Bayes."""
    n_covariates = information.targets.shape[1]
    if not by_column:
        variances = np.full(n_covariates, _POOLED_VARIANCE)
        mean, _ = _pool(information, variances)
        return Shrinkage(mean=mean, variances=variances)
    variances = np.full(n_covariates, SETTINGS.first_variance)
    smallest, largest = SETTINGS.variance_range
    for _ in range(SETTINGS.shrinkage_steps):
        mean, covariances = _pool(information, variances)
        pulled_targets = information.targets + mean / variances
        departures = np.einsum("vpq,vq->vp", covariances, pulled_targets) - mean
        share_learned = 1 - np.einsum("vpp->vp", covariances) / variances
        # MacKay's update, with one more column's worth of doubt that any differ.
        variances = (departures**2).sum(axis=0) / (share_learned.sum(axis=0) + 1)
        variances = variances.clip(smallest, largest)
    return Shrinkage(mean=mean, variances=variances)


def _pool(
    information: Information, variances: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Return the pooled slopes, and the posterior covariance of each column's own."""
    identity = np.eye(len(variances))
    covariances = np.linalg.inv(information.curvature + identity / variances)
    # A column hands on to the pool what its own slopes are not free to explain.
    handed_on = covariances / variances[:, None]
    curvature = np.einsum("vpq,vqr->pr", handed_on, information.curvature)
    targets = np.einsum("vpq,vq->p", handed_on, information.targets)
    mean = np.linalg.solve(curvature + identity / SETTINGS.prior_variance, targets)
    return mean, covariances


def shrunk_slopes(information: Information, shrinkage: Shrinkage) -> np.ndarray:
    """Return each column's posterior mean slopes, (n_columns, n_covariates)."""
    precision = information.curvature + np.diag(1 / shrinkage.variances)
    pulled_targets = information.targets + shrinkage.mean / shrinkage.variances
    return np.linalg.solve(precision, pulled_targets[..., None])[..., 0]
