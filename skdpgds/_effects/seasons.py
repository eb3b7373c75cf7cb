"""One period's profile, grown in stages for as long as held-out cycles gain.

Each stage multiplies the profile by a ratio of smoothed counts to means, shrunk
toward one: first pooled over the columns, then for each. All arrays have a slice for
each fold of the cycles, found without that fold, and a last slice found from all.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from scipy import ndimage, sparse

from .settings import SETTINGS


@dataclass(frozen=True)
class Smoother:
    """Sums over neighbouring phases, and over the same phase of similar days."""

    width: int
    similar: np.ndarray | None = None  # (n_days, n_days)

    def __call__(self, sums: np.ndarray) -> np.ndarray:
        if self.similar is not None:
            days = sums.reshape(len(sums), len(self.similar), -1)
            sums = np.einsum("ij,fjx->fix", self.similar, days).reshape(sums.shape)
        if self.width == 2:
            return sums + (np.roll(sums, 1, axis=1) + np.roll(sums, -1, axis=1)) / 3
        if self.width > 2:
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


class Cycles:
    """The fold and the phase of each row."""

    def __init__(self, positions: np.ndarray, period: int, bounds: np.ndarray) -> None:
        self.period, self.phases = period, positions % period
        changes = np.diff(positions // period, prepend=0) != 0
        changes[bounds[:-1]] = True
        self.folds = (np.cumsum(changes) - 1) % SETTINGS.max_folds
        self.n_folds = int(self.folds.max()) + 1
        places = self.folds * period + self.phases, np.arange(len(positions))
        shape = (self.n_folds + 1) * period, len(positions)
        self._adder = sparse.csr_array((np.ones(len(positions)), places), shape=shape)

    def sums(self, values: np.ndarray) -> np.ndarray:
        """Add up rows by fold and phase. The last slice is empty."""
        return (self._adder @ values).reshape(self.n_folds + 1, self.period, -1)

    def held_out(self, profiles: np.ndarray) -> np.ndarray:
        """Return each row's factor, as found without its own cycle."""
        return profiles[self.folds, self.phases]


def _others(sums: np.ndarray) -> np.ndarray:
    return np.maximum(sums.sum(axis=0) - sums, 0)


def _smoothers(period: int, day: int | None, pooled: np.ndarray) -> Iterator[Smoother]:
    widths = [w for w in SETTINGS.widths if w <= max(period / 3, 2)]
    yield from map(Smoother, widths)
    if day is not None:
        days = np.sqrt(pooled[-1]).reshape(-1, day)
        distances = ((days[:, None] - days) ** 2).sum(axis=-1)
        if distances.any():
            similar = np.exp(-2 * distances / distances.mean())
            for width in widths[: SETTINGS.n_day_widths]:
                yield Smoother(width=width, similar=similar)


def _evidence(gains: np.ndarray, least_gain: float) -> float:
    """Return the total gain over its standard error, among stretches of time."""
    n_folds, period = gains.shape
    cuts = np.unique(
        np.linspace(
            0, period, -(-SETTINGS.max_folds // n_folds), endpoint=False
        ).astype(int)
    )
    parts = np.add.reduceat(gains, cuts, axis=1)
    used = parts != 0
    if used.sum() < 3 or parts.sum() < least_gain:
        return 0.0
    # That gains differ between phases, as around one peak, is no noise. Only those of
    # the same phases in other cycles show that, if there are enough.
    sizes = used.sum(axis=0)
    own = sizes >= SETTINGS.least_cycles
    rest = parts[:, ~own].sum() / max(sizes[~own].sum(), 1)
    centres = np.where(own, parts.sum(axis=0) / np.maximum(sizes, 1), rest)
    n_free = used.sum() - own.sum() - bool(sizes[~own].any())
    variance = ((parts - centres)[used] ** 2).sum() / n_free
    return float(parts.sum() / (np.sqrt(used.sum() * variance) + 1e-300))


def _best_stage(
    counts: np.ndarray,
    means: np.ndarray,
    profiles: np.ndarray,
    smoothers: Iterator[Smoother],
    pooled: bool,
) -> tuple[Stage, np.ndarray, np.ndarray]:
    """Return the stage that held-out folds like best, its ratios, and its gains."""
    best: tuple[float, Stage, np.ndarray, np.ndarray] | None = None
    seen, expected, own = _others(counts), _others(means) * profiles, means * profiles
    place = 2
    for smoother in smoothers:
        above, below = smoother(seen), smoother(expected)
        priors = np.array(SETTINGS.column_priors)
        if pooled:
            priors = np.multiply(SETTINGS.pooled_priors, below.mean() + 1e-100)
        totals: dict[int, float] = {}
        # Climb from the prior that suited the last smoother.
        while open_ := {place - 1, place, place + 1} & set(range(len(priors))) - set(
            totals
        ):
            for each in sorted(open_):
                ratios = (above + priors[each]) / (below + priors[each])
                gains = (counts * np.log(ratios) - own * (ratios - 1))[:-1].sum(axis=2)
                totals[each] = gains.sum()
                if best is None or totals[each] > best[0]:
                    stage = Stage(smoother=smoother, prior=float(priors[each]))
                    best = totals[each], stage, ratios, gains
            place = max(totals, key=totals.__getitem__)
    assert best is not None
    return best[1], best[2], best[3]


def choose_season(
    counts: np.ndarray, means: np.ndarray, day: int | None, by_column: bool, asked: bool
) -> Season:
    """Grow a profile from weighted sums. `day` is a shorter period that divides it."""
    period, later = counts.shape[1], (SETTINGS.later_evidence, SETTINGS.least_gain)
    needed, least_gain = SETTINGS.first_evidence, SETTINGS.least_gain
    if not asked:
        needed = (
            SETTINGS.unasked_evidence
            if len(counts) > 4
            else SETTINGS.unasked_evidence_of_few
        )
        least_gain = SETTINGS.unasked_gain
    profiles, stages = np.ones((*counts.shape[:2], 1)), []
    totals = counts.sum(axis=2, keepdims=True), means.sum(axis=2, keepdims=True)
    for _ in range(SETTINGS.n_stages):
        smoothers = _smoothers(period, day, profiles)
        _, ratios, gains = _best_stage(*totals, profiles, smoothers, True)
        if _evidence(gains, least_gain) < needed:
            break
        profiles, (needed, least_gain) = profiles * ratios, later
    pooled = profiles
    for _ in range(SETTINGS.n_stages * by_column):
        smoothers = _smoothers(period, day, pooled)
        stage, ratios, gains = _best_stage(counts, means, profiles, smoothers, False)
        if _evidence(gains, least_gain) < needed:
            break
        profiles, (needed, least_gain) = profiles * ratios, later
        stages.append(stage)
    return Season(pooled=pooled, stages=stages, helps=needed == SETTINGS.later_evidence)


def grow(season: Season, counts: np.ndarray, means: np.ndarray) -> np.ndarray:
    """Return the profiles of any columns, with mean one."""
    profiles, seen, expected = season.pooled, _others(counts), _others(means)
    for stage in season.stages:
        above, below = stage.smoother(seen), stage.smoother(expected * profiles)
        profiles = profiles * (above + stage.prior) / (below + stage.prior)
    profiles = np.maximum(
        profiles / profiles.mean(axis=1, keepdims=True), SETTINGS.least_factor
    )
    return profiles / profiles.mean(axis=1, keepdims=True)
