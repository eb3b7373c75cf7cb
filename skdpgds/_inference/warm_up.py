"""Carry a new chain most of the way to the posterior, by steps that need not be exact.

None of this is averaged, or counts as an iteration. docs/method.rst gives the reasons.
"""

from __future__ import annotations

import math
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace

import numpy as np

from .._input.series import Series, Summary
from .._kernels import FLOOR, new_key
from .._model.likelihoods import Poisson
from .._model.state import Path
from .factorisation import Factorisation, set_loadings
from .partition import Partition
from .run import Schedule
from .seeds import LARGE_COUNT, seed_components, sticky_transitions, usual_count
from .sweep import Sweeper

# A sweep moves a factor by one over the root of its counts, so more need more steps.
_EM_STEPS_PER_ROOT = 16
_MIN_EM_STEPS = 200
_MAX_EM_STEPS = 800
_LEAST_THETA_AFTER_EM = 1e-10
_BOTTOM_SWEEPS = 100
# Few will do after EM, or where the user has chosen how long to burn in.
_FEW_BOTTOM_SWEEPS = 10
# With under so many columns for each factor, EM spends factors on noise.
_NARROW = 2
# Sweeps on thinned counts undo that: so many at each share, which grows by this factor.
_THINNED_SWEEPS = 60
_THINNING = 4
# An upper layer is seeded from sums over this many rows, and the next from thrice that.
_FIRST_SPAN = 32
_SPAN_GROWTH = 3
_BLOCKS_PER_FACTOR = 4  # at least, or the span is shortened
_MAX_BLOCKS = 2000
_BLOCK_TOTAL = 1000.0  # the sums are scaled to act as this many counts
_UPPER_EM_STEPS = 60
_STAYING = 0.99  # the diagonal of an upper layer's first transitions


def warm_up(
    partition: Partition,
    summary: Summary,
    n_rows: int,
    schedule: Schedule,
    rng: np.random.Generator,
) -> None:
    """Change a new path, by steps that suit the counts.

    Their number does not depend on `max_iter`, so that a fit and its warm start
    make the same chain as one longer fit.
    """
    path = partition.path
    count = usual_count(summary, path.likelihood)
    has_large_counts = count > LARGE_COUNT
    if has_large_counts:
        _fit_by_em(partition, count, schedule)
        if len(summary.sums) < _NARROW * path.priors.widths[0]:
            _anneal(partition, count, schedule, rng)
    if path.priors.learns_dynamics:
        # Slow layers cannot find what goes together below them until that has settled.
        if has_large_counts or not schedule.stops_early:
            n_sweeps = _FEW_BOTTOM_SWEEPS
        elif schedule.brief is not None:
            n_sweeps = schedule.brief.n_bottom_sweeps
        else:
            n_sweeps = _BOTTOM_SWEEPS
        with _bottom_alone(path):
            sweeper = Sweeper(partition, rng)
            for _ in schedule.counted(n_sweeps, "bottom layer"):
                sweeper.sweep()
        for level in range(1, len(path.layers)):
            _seed_slow_layer(partition, level, n_rows, rng)


@contextmanager
def _bottom_alone(path: Path) -> Iterator[None]:
    """Make the path a model of one layer, with the same concentration."""
    whole = replace(path)
    path.priors = replace(whole.priors, widths=whole.priors.widths[:1])
    path.dynamics = whole.dynamics.bottom_alone()
    path.layers = whole.layers[:1]
    yield
    path.priors = whole.priors
    path.dynamics = whole.dynamics
    path.layers = whole.layers


def _fit_by_em(partition: Partition, count: float, schedule: Schedule) -> None:
    """Take steps of EM on the bottom layer, given the usual count of a cell."""
    n_steps = np.clip(_EM_STEPS_PER_ROOT * count**0.5, _MIN_EM_STEPS, _MAX_EM_STEPS)
    for _ in schedule.counted(int(n_steps), "warm-up"):
        set_loadings(partition.path.layers[0].loadings, partition.apply(_em_step))
    partition.apply(_end_em)


def _em_step(partition: Partition) -> np.ndarray:
    path = partition.path
    bottom = path.layers[0]
    if "factors" not in partition.scratch:
        rates = bottom.theta * path.delta[:, None]
        partition.scratch["factors"] = Factorisation(
            partition.rows, path.likelihood, rates, partition.team
        )
    factors = partition.scratch["factors"]
    factors.team = partition.team  # On a cluster, each step has a new team.
    return factors.step(bottom.loadings)


def _end_em(partition: Partition) -> None:
    path = partition.path
    rates = partition.scratch.pop("factors").theta
    path.layers[0].theta[...] = np.maximum(
        rates / path.delta[:, None], _LEAST_THETA_AFTER_EM
    )


def _anneal(
    partition: Partition, count: float, schedule: Schedule, rng: np.random.Generator
) -> None:
    """Sweep on a share of the counts that rises to one.

    On few counts a sweep moves far, and the prior can switch off what they do not need.
    """
    path = partition.path
    if type(path.likelihood) is not Poisson:  # Other values cannot be thinned.
        return
    n_stages = math.ceil(math.log(count / LARGE_COUNT, _THINNING))
    shares = LARGE_COUNT / count * _THINNING ** np.arange(n_stages, dtype=np.float64)
    with _bottom_alone(path):
        sweeper = Sweeper(partition, rng)
        for share in shares:
            partition.apply(_thin, share, new_key(rng))
            path.delta = path.delta * share
            for _ in schedule.counted(_THINNED_SWEEPS, "thinned counts"):
                sweeper.sweep()
            path.delta = path.delta / share
    partition.apply(_end_thinning)


def _thin(partition: Partition, share: float, key: int) -> None:
    """Keep a share of each count, rounded up or down at random."""
    cells = partition.scratch.setdefault("all counts", partition.cells)
    noise = np.random.default_rng(key).random(len(cells.values))
    partition.cells = replace(cells, values=np.floor(share * cells.values + noise))


def _end_thinning(partition: Partition) -> None:
    partition.cells = partition.scratch.pop("all counts", partition.cells)


def _seed_slow_layer(
    partition: Partition, level: int, n_rows: int, rng: np.random.Generator
) -> None:
    """Factorise sums of the layer below over blocks of `span` rows."""
    layer = partition.path.layers[level]
    width = partition.path.priors.widths[level]
    span = _FIRST_SPAN * _SPAN_GROWTH ** (level - 1)
    span = max(min(span, n_rows // (_BLOCKS_PER_FACTOR * width)), 1)
    stride = n_rows // (span * _MAX_BLOCKS) + 1
    sums = np.vstack(partition.apply(_some_block_sums, level, span, stride))
    blocks = Series(sums * _counts_per_theta(sums))
    layer.loadings[...] = seed_components(blocks, Poisson(), width, rng)
    factors = _factorisation(blocks, width, partition)
    for _ in range(_UPPER_EM_STEPS):
        set_loadings(layer.loadings, [factors.step(layer.loadings)])
    layer.transitions[...] = sticky_transitions(width, _STAYING)
    partition.apply(_fill_layer, level, span)


def _block_sums(path: Path, level: int, span: int) -> tuple[np.ndarray, np.ndarray]:
    """Return the sums of the layer below, (n_blocks, K), and the blocks' lengths."""
    theta = path.layers[level - 1].theta
    starts = np.union1d(np.arange(0, len(theta), span), path.bounds[:-1])
    sums = np.add.reduceat(theta, starts, dtype=np.float64)
    return sums, np.diff(starts, append=len(theta))


def _some_block_sums(
    partition: Partition, level: int, span: int, stride: int
) -> np.ndarray:
    sums, _ = _block_sums(partition.path, level, span)
    return sums[::stride]


def _counts_per_theta(sums: np.ndarray) -> float:
    """Return the factor under which an average block holds the usual total."""
    return _BLOCK_TOTAL / sums.sum(axis=1).mean()


def _factorisation(blocks: Series, width: int, partition: Partition) -> Factorisation:
    theta = np.full((blocks.n_steps, width), _BLOCK_TOTAL / width)
    return Factorisation(blocks.all_rows(), Poisson(), theta, partition.team)


def _fill_layer(partition: Partition, level: int, span: int) -> None:
    """Give every row of a block the theta that fits the block's mean below it."""
    layer = partition.path.layers[level]
    sums, lengths = _block_sums(partition.path, level, span)
    scale = _counts_per_theta(sums)
    blocks = Series(sums * scale)
    factors = _factorisation(blocks, layer.theta.shape[1], partition)
    for _ in range(_UPPER_EM_STEPS):
        factors.update_theta(layer.loadings)
    means = np.maximum(factors.theta / (scale * lengths[:, None]), FLOOR)
    layer.theta[...] = np.repeat(means, lengths, axis=0)
