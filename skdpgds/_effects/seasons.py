"""One period's profile, grown in stages for as long as held-out cycles gain.

Each stage multiplies the profile by a ratio of smoothed counts to means, shrunk
toward one: first pooled over the columns, then for each. All arrays have a slice for
each fold of the cycles, found without that fold, and a last slice found from all.
So counts, means and profiles have the shape (n_folds + 1, period, n_columns or 1).
"""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import ndimage, sparse

from .settings import SETTINGS

_FIRST_PRIOR = 2  # where in the list of priors the search starts
_FEW_FOLDS = 3  # see `unasked_evidence_of_few` in the settings
_MIN_STRETCHES = 3  # to measure a gain's noise at all
# These keep a prior and a standard error from being zero.
_TINY_MEAN = 1e-100
_TINY_ERROR = 1e-300


@dataclass(frozen=True)
class Smoother:
    """Sums over neighbouring phases, and over the same phase of similar days."""

    width: int
    similar: np.ndarray | None = None  # (n_days, n_days)

    def __call__(self, sums: np.ndarray) -> np.ndarray:
        if self.similar is not None:
            days = sums.reshape(len(sums), len(self.similar), -1)
            sums = np.einsum("ij,fjx->fix", self.similar, days).reshape(sums.shape)
        # A width of two stands for the phase itself and a third of each neighbour.
        if self.width == 2:
            return sums + (np.roll(sums, 1, axis=1) + np.roll(sums, -1, axis=1)) / 3
        if self.width > 2:
            # Two passes of a box make a triangle.
            for _ in range(2):
                sums = ndimage.uniform_filter1d(sums, self.width, axis=1, mode="wrap")
            return self.width * np.maximum(sums, 0)
        return sums


@dataclass(frozen=True)
class Stage:
    """What was chosen on some columns, to be applied to the others."""

    smoother: Smoother
    prior: float


@dataclass(frozen=True)
class Season:
    """The pooled profile, (n_folds + 1, period, 1), and each column's stages."""

    pooled: np.ndarray
    stages: list[Stage]
    helps: bool


class _Trial(NamedTuple):
    """A stage, with what it would multiply the profiles by and what that gains."""

    stage: Stage
    ratios: np.ndarray
    gains: np.ndarray  # (n_folds, period), in held-out log-likelihood


class _Threshold(NamedTuple):
    """What a stage must gain to be kept."""

    standard_errors: float
    nats: float


class Cycles:
    """The fold and the phase of each row. Cycles are dealt to the folds in turn."""

    def __init__(self, positions: np.ndarray, period: int, bounds: np.ndarray) -> None:
        self.period = period
        self.phases = positions % period
        starts_cycle = np.diff(positions // period, prepend=0) != 0
        starts_cycle[bounds[:-1]] = True
        self.folds = (np.cumsum(starts_cycle) - 1) % SETTINGS.max_folds
        self.n_folds = int(self.folds.max()) + 1
        n_steps = len(positions)
        slot_of_row = self.folds * period + self.phases
        self._adder = sparse.csr_array(
            (np.ones(n_steps), (slot_of_row, np.arange(n_steps))),
            shape=((self.n_folds + 1) * period, n_steps),
        )

    def sums(self, values: np.ndarray) -> np.ndarray:
        """Add up rows by fold and phase. The last slice is empty."""
        return (self._adder @ values).reshape(self.n_folds + 1, self.period, -1)

    def held_out(self, profiles: np.ndarray) -> np.ndarray:
        """Return each row's factor, as found without its own cycle."""
        return profiles[self.folds, self.phases]


def choose_season(
    counts: np.ndarray,
    means: np.ndarray,
    *,
    day: int | None,
    by_column: bool,
    asked: bool,
) -> Season:
    """Grow a profile from weighted sums. `day` is a shorter period that divides it."""
    n_slices, period, _ = counts.shape
    threshold = _first_threshold(n_folds=n_slices - 1, asked=asked)
    later_threshold = _Threshold(SETTINGS.later_evidence, nats=SETTINGS.least_gain)
    helps = False

    pooled = np.ones((n_slices, period, 1))
    total_counts = counts.sum(axis=2, keepdims=True)
    total_means = means.sum(axis=2, keepdims=True)
    for _ in range(SETTINGS.n_stages):
        smoothers = _smoothers(pooled, day)
        trial = _best_stage(total_counts, total_means, pooled, smoothers, pooled=True)
        if _falls_short(trial.gains, later_threshold if helps else threshold):
            break
        pooled = pooled * trial.ratios
        helps = True
    if not by_column:
        return Season(pooled=pooled, stages=[], helps=helps)

    profiles = pooled
    stages = []
    for _ in range(SETTINGS.n_stages):
        smoothers = _smoothers(pooled, day)
        trial = _best_stage(counts, means, profiles, smoothers, pooled=False)
        if _falls_short(trial.gains, later_threshold if helps else threshold):
            break
        profiles = profiles * trial.ratios
        stages.append(trial.stage)
        helps = True
    return Season(pooled=pooled, stages=stages, helps=helps)


def grow(season: Season, counts: np.ndarray, means: np.ndarray) -> np.ndarray:
    """Return the profiles of any columns, with mean one."""
    seen = _without_each_fold(counts)
    expected = _without_each_fold(means)
    profiles = season.pooled
    for stage in season.stages:
        smooth_seen = stage.smoother(seen)
        smooth_expected = stage.smoother(expected * profiles)
        profiles = (
            profiles * (smooth_seen + stage.prior) / (smooth_expected + stage.prior)
        )
    profiles = np.maximum(_with_mean_one(profiles), SETTINGS.least_factor)
    return _with_mean_one(profiles)


def _with_mean_one(profiles: np.ndarray) -> np.ndarray:
    return profiles / profiles.mean(axis=1, keepdims=True)


def _without_each_fold(sums: np.ndarray) -> np.ndarray:
    """Return, in each slice, the total of all the other slices."""
    return np.maximum(sums.sum(axis=0) - sums, 0)


def _first_threshold(*, n_folds: int, asked: bool) -> _Threshold:
    if asked:
        return _Threshold(SETTINGS.first_evidence, nats=SETTINGS.least_gain)
    if n_folds <= _FEW_FOLDS:
        return _Threshold(SETTINGS.unasked_evidence_of_few, nats=SETTINGS.unasked_gain)
    return _Threshold(SETTINGS.unasked_evidence, nats=SETTINGS.unasked_gain)


def _smoothers(pooled: np.ndarray, day: int | None) -> Iterator[Smoother]:
    """Yield the smoothers to try. Days are similar if their pooled profiles are."""
    period = pooled.shape[1]
    widths = [width for width in SETTINGS.widths if width <= max(period / 3, 2)]
    for width in widths:
        yield Smoother(width=width)
    if day is not None:
        shapes = np.sqrt(pooled[-1]).reshape(-1, day)
        distances = ((shapes[:, None] - shapes) ** 2).sum(axis=-1)
        if distances.any():
            similar = np.exp(-2 * distances / distances.mean())
            for width in widths[: SETTINGS.n_day_widths]:
                yield Smoother(width=width, similar=similar)


def _best_stage(
    counts: np.ndarray,
    means: np.ndarray,
    profiles: np.ndarray,
    smoothers: Iterator[Smoother],
    *,
    pooled: bool,
) -> _Trial:
    """Return the smoother and the prior that held-out folds like best."""
    seen = _without_each_fold(counts)
    expected = _without_each_fold(means) * profiles
    fold_means = means * profiles
    best = None
    best_gain = -np.inf
    peak = _FIRST_PRIOR
    for smoother in smoothers:
        smooth_seen = smoother(seen)
        smooth_expected = smoother(expected)
        priors = np.array(SETTINGS.column_priors)
        if pooled:
            phase_mean = smooth_expected.mean() + _TINY_MEAN
            priors = np.multiply(SETTINGS.pooled_priors, phase_mean)
        # Climb from the prior that suited the last smoother, until no neighbour is new.
        gain_at: dict[int, float] = {}
        while untried := _untried_around(peak, gain_at, n_priors=len(priors)):
            for index in untried:
                prior = priors[index]
                ratios = (smooth_seen + prior) / (smooth_expected + prior)
                gains = _held_out_gains(counts, fold_means, ratios)
                gain_at[index] = gains.sum()
                if best is None or gain_at[index] > best_gain:
                    stage = Stage(smoother=smoother, prior=float(prior))
                    best = _Trial(stage=stage, ratios=ratios, gains=gains)
                    best_gain = gain_at[index]
            peak = max(gain_at, key=gain_at.__getitem__)
    assert best is not None
    return best


def _untried_around(peak: int, tried: dict[int, float], *, n_priors: int) -> list[int]:
    nearby = (peak - 1, peak, peak + 1)
    return [index for index in nearby if 0 <= index < n_priors and index not in tried]


def _held_out_gains(
    counts: np.ndarray, means: np.ndarray, ratios: np.ndarray
) -> np.ndarray:
    """Return what the ratios add to the Poisson log-likelihood, (n_folds, period)."""
    gains = counts * np.log(ratios) - means * (ratios - 1)
    return gains[:-1].sum(axis=2)


def _falls_short(gains: np.ndarray, threshold: _Threshold) -> bool:
    """Tell whether the total gain is small, or lost in its noise over time."""
    n_folds, period = gains.shape
    # Where there are few folds, each is cut into stretches, to make up their number.
    n_stretches = math.ceil(SETTINGS.max_folds / n_folds)
    starts = np.unique(np.linspace(0, period, n_stretches, endpoint=False).astype(int))
    stretch_gains = np.add.reduceat(gains, starts, axis=1)
    total = stretch_gains.sum()
    if np.count_nonzero(stretch_gains) < _MIN_STRETCHES or total < threshold.nats:
        return True
    evidence = total / (_standard_error(stretch_gains) + _TINY_ERROR)
    return bool(evidence < threshold.standard_errors)


def _standard_error(gains: np.ndarray) -> float:
    """Return the noise in the total of (n_folds, n_stretches) gains. Zero is no data.

    That gains differ between phases, as around one peak, is no noise. Only those of the
    same phases in other cycles show that, if there are enough. So a stretch with enough
    cycles has a mean of its own, and the others share one.
    """
    used = gains != 0
    n_cycles = used.sum(axis=0)
    has_own_mean = n_cycles >= SETTINGS.least_cycles
    n_sharing = n_cycles[~has_own_mean].sum()
    shared_mean = gains[:, ~has_own_mean].sum() / max(n_sharing, 1)
    own_means = gains.sum(axis=0) / np.maximum(n_cycles, 1)
    residuals = gains - np.where(has_own_mean, own_means, shared_mean)
    n_means = has_own_mean.sum()
    if n_sharing:
        n_means += 1
    variance = (residuals[used] ** 2).sum() / (used.sum() - n_means)
    return np.sqrt(used.sum() * variance)
