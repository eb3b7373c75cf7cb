"""A Poisson regression beside a local level, shrunk toward what all columns share."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from .._input.conditions import of_columns
from .._utils.warnings import warn
from .level import ColumnBlock
from .settings import SETTINGS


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
        n_rare = max(len(values) // SETTINGS.rows_per_stray, 1)
        n_rare *= len(values) >= SETTINGS.least_rows_for_strays
        ranks = [n_rare, len(values) - 1 - n_rare]
        low, high = np.partition(values, ranks, axis=0)[ranks] / 2
        low, high = low.min(axis=0), high.max(axis=0)
        # A covariate that is nearly always the same, as a holiday is, has no strays.
        gaps = np.maximum(values / 2 - high, low - values / 2)
        strays = (gaps / SETTINGS.stray_ranges > high - low) & (high > low)
        usual = np.where(strays, np.nan, values)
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
        """Halves cannot overflow. A constant, to rounding, has an endless range."""
        spans = self.highest / 2 - self.lowest / 2
        return np.where(spans > 1e-14 * np.abs(self.highest), spans, np.inf)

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
        scaled, slopes = (
            self.scaled(of_columns(values, columns)),
            of_columns(self.slopes, columns),
        )
        logs = of_columns(self.offsets, columns)
        for place in range(scaled.shape[2]):
            logs = logs + scaled[..., place] * slopes[..., place]
        return np.exp(logs.clip(-SETTINGS.max_log_factor, SETTINGS.max_log_factor))

    def beyond_reach(self, values: np.ndarray) -> np.ndarray:
        """Mark the values that lie far outside the range."""
        low, high, halves = self.lowest / 2, self.highest / 2, values / 2
        reach = SETTINGS.reach * (high - low) + 1e-14 * abs(self.highest)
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
            place = np.unravel_index(far.argmax(), far.shape)
            warn(
                f"Column {place[2]} of covariates is {values[place]:g} at row "
                f"{place[0]}, far outside its training range of "
                f"{self.lowest[place[2]]:g} to {self.highest[place[2]]:g}. It is read "
                "as if it were only one range outside. Check its unit, or fit on rows "
                "that cover it."
            )


@dataclass(frozen=True)
class Shrinkage:
    """The pooled slopes, and the variance of the columns' own around them."""

    mean: np.ndarray
    variances: np.ndarray


def window_for(scaled: np.ndarray) -> int:
    """Return the rows in a level too slow to follow a spell, such as a day of hours."""
    n_changes = (scaled[1:] != scaled[:-1]).mean(axis=1).sum(axis=0)
    n_unusual = (scaled != np.median(scaled, axis=0)).mean(axis=1).sum(axis=0)
    recurs = n_changes > 1  # A lasting step is a matter for the level.
    spell = (2 * n_unusual[recurs] / n_changes[recurs]).max(initial=0)
    longest = len(scaled) / SETTINGS.windows_in_series
    window = int(min(SETTINGS.spells_in_window * spell, longest)) | 1
    return max(window, SETTINGS.covariate_window)


def information(
    block: ColumnBlock,
    scaled: np.ndarray,
    others: np.ndarray,
    slopes: np.ndarray,
    window: int,
) -> tuple[np.ndarray, np.ndarray]:
    """Return each column's curvature H, and H times its slopes after a Newton step.

    The level is profiled out, so only departures from a covariate's local mean count.
    """
    logs = np.einsum(
        "tvp,vp->tv",
        np.broadcast_to(scaled, (*others.shape[:1], *slopes.shape)),
        slopes,
    )
    logs -= logs.mean(axis=0)
    means = block.expected(
        others * np.exp(logs.clip(-SETTINGS.max_log_factor, SETTINGS.max_log_factor)),
        window,
    )
    local = block.window_sums(means[..., None] * scaled, window)
    totals = np.maximum(block.window_sums(means, window), 1e-9 * block.unit)
    centred = np.moveaxis((scaled - local / totals[..., None]).clip(-1, 1), 2, 0).copy()
    weights = block.weights(means)
    curvature = (
        np.einsum("ptv,qtv->vpq", centred * means, centred) * weights[:, None, None]
    )
    gradient = np.einsum("ptv,tv->vp", centred, block.values - means) * weights[:, None]
    return curvature, gradient + np.einsum("vpq,vq->vp", curvature, slopes)


def choose_shrinkage(
    curvature: np.ndarray, targets: np.ndarray, by_column: bool
) -> Shrinkage:
    """Fit the slopes' mean and variances over the columns, by empirical Bayes."""
    identity = np.eye(targets.shape[1])
    variances = np.full(len(identity), SETTINGS.first_variance if by_column else 1e-12)
    for _ in range(SETTINGS.shrinkage_steps if by_column else 1):
        covariances = np.linalg.inv(curvature + identity / variances)
        passed = covariances / variances[:, None]  # what a column hands on to the pool
        mean = np.linalg.solve(
            np.einsum("vpq,vqr->pr", passed, curvature)
            + identity / SETTINGS.prior_variance,
            np.einsum("vpq,vq->p", passed, targets),
        )
        if by_column:
            gaps = (
                np.einsum("vpq,vq->vp", covariances, targets + mean / variances) - mean
            )
            learned = 1 - np.einsum("vpp->vp", covariances) / variances
            # MacKay's update, with one more column's worth of doubt that any differ.
            variances = (gaps**2).sum(axis=0) / (learned.sum(axis=0) + 1)
            variances = variances.clip(*SETTINGS.variance_range)
    return Shrinkage(mean=mean, variances=variances)


def shrunk(
    shrinkage: Shrinkage, curvature: np.ndarray, targets: np.ndarray
) -> np.ndarray:
    """Return each column's slopes."""
    precision = np.diag(1 / shrinkage.variances)
    pulled = targets + shrinkage.mean / shrinkage.variances
    return np.linalg.solve(curvature + precision, pulled[..., None])[..., 0]
