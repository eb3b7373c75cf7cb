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
from .._kernels import new_key
from .._model.likelihoods import Poisson
from .._model.state import Path
from .factorisation import Factorisation, set_loadings
from .partition import Partition
from .run import Schedule
from .seeds import LARGE_COUNT, seed_components, usual_count
from .sweep import Sweeper

# A sweep moves a factor by one over the root of its counts, so more need more steps.
_EM_STEPS_PER_ROOT, _EM_STEPS = 16, (200, 800)
# Few will do after EM, or where the user has chosen how long to burn in.
_BOTTOM_SWEEPS, _FEW_BOTTOM_SWEEPS = 100, 10
# With under so many columns for each factor, EM spends factors on noise. Sweeps on
# thinned counts undo that: so many at each share, which grows by this factor.
_NARROW, _THINNED_SWEEPS, _THINNING = 2, 60, 4
# An upper layer is seeded from sums over this many rows, and the next from thrice that.
_FIRST_SPAN, _SPAN_GROWTH = 32, 3
_BLOCKS_PER_FACTOR, _MAX_BLOCKS = 4, 2000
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
    path, large = partition.path, _fit_large_counts(partition, summary, schedule)
    if large and len(summary.sums) < _NARROW * path.priors.widths[0]:
        _anneal(partition, usual_count(summary, path.likelihood), schedule, rng)
    if path.priors.learns_dynamics:
        # Slow layers cannot find what goes together below them until that has settled.
        n_sweeps = schedule.brief.n_bottom_sweeps if schedule.brief else _BOTTOM_SWEEPS
        n_sweeps = (
            n_sweeps if schedule.stops_early and not large else _FEW_BOTTOM_SWEEPS
        )
        with _bottom_alone(path):
            sweeper = Sweeper(partition, rng)
            for _ in schedule.counted(n_sweeps, "bottom layer"):
                sweeper.sweep()
        for level in range(1, len(path.layers)):
            _seed_slow_layer(partition, level, n_rows, rng)


def _fit_large_counts(
    partition: Partition, summary: Summary, schedule: Schedule
) -> bool:
    """Take steps of EM on the bottom layer if the counts are large, and tell if so."""
    path = partition.path
    if (size := usual_count(summary, path.likelihood)) <= LARGE_COUNT:
        return False
    n_steps = int(np.clip(_EM_STEPS_PER_ROOT * size**0.5, *_EM_STEPS))
    for _ in schedule.counted(n_steps, "warm-up"):
        set_loadings(path.layers[0].loadings, partition.apply(_em_step))
    partition.apply(_end_em)
    return True


def _anneal(
    partition: Partition, size: float, schedule: Schedule, rng: np.random.Generator
) -> None:
    """Sweep on a share of the counts that rises to one.

    On few counts a sweep moves far, and the prior can switch off what they do not need.
    """
    path = partition.path
    if type(path.likelihood) is not Poisson:  # Other values cannot be thinned.
        return
    n_stages = math.ceil(math.log(size / LARGE_COUNT, _THINNING))
    shares = LARGE_COUNT / size * _THINNING ** np.arange(n_stages)
    with _bottom_alone(path):
        sweeper = Sweeper(partition, rng)
        for share in shares:
            partition.apply(_thin, share, new_key(rng))
            path.delta = path.delta * share
            for _ in schedule.counted(_THINNED_SWEEPS, "thinned counts"):
                sweeper.sweep()
            path.delta = path.delta / share
    partition.apply(_thin, 1.0, 0)


def _thin(partition: Partition, share: float, key: int) -> None:
    cells = partition.scratch.setdefault("all counts", partition.cells)
    noise = np.random.default_rng(key).random(len(cells.values)) * (share < 1)
    partition.cells = replace(cells, values=np.floor(share * cells.values + noise))


def _seed_slow_layer(
    partition: Partition, level: int, n_rows: int, rng: np.random.Generator
) -> None:
    """Factorise sums of the layer below over blocks of rows."""
    layer, width = partition.path.layers[level], partition.path.priors.widths[level]
    span = _FIRST_SPAN * _SPAN_GROWTH ** (level - 1)
    span = max(min(span, n_rows // (_BLOCKS_PER_FACTOR * width)), 1)
    stride = n_rows // (span * _MAX_BLOCKS) + 1
    blocks, _ = _as_counts(
        np.vstack(partition.apply(_some_blocks, level, span, stride))
    )
    layer.loadings[...] = seed_components(blocks, Poisson(), width, rng)
    factors = _factorisation(blocks, width, partition)
    for _ in range(_UPPER_EM_STEPS):
        set_loadings(layer.loadings, [factors.step(layer.loadings)])
    layer.transitions[...] = _STAYING * np.eye(width) + (1 - _STAYING) / width
    partition.apply(_fill_layer, level, span)


@contextmanager
def _bottom_alone(path: Path) -> Iterator[None]:
    """Make the path a model of one layer, with the same concentration."""
    priors, dynamics, layers = path.priors, path.dynamics, path.layers
    path.priors, path.layers = replace(priors, widths=priors.widths[:1]), layers[:1]
    path.dynamics = dynamics.bottom_alone()
    yield
    path.priors, path.dynamics, path.layers = priors, dynamics, layers


def _em_step(partition: Partition) -> np.ndarray:
    path, bottom = partition.path, partition.path.layers[0]
    if "factors" not in partition.scratch:
        rates = bottom.theta * path.delta[:, None]
        partition.scratch["factors"] = Factorisation(
            partition.rows, path.likelihood, rates, partition.team
        )
    factors = partition.scratch["factors"]
    factors.team = partition.team
    return factors.step(bottom.loadings)


def _end_em(partition: Partition) -> None:
    path, rates = partition.path, partition.scratch.pop("factors").theta
    path.layers[0].theta[...] = np.maximum(rates / path.delta[:, None], 1e-10)


def _blocks(path: Path, level: int, span: int) -> tuple[np.ndarray, np.ndarray]:
    """Return the blocks' sums of the layer below, and their lengths."""
    theta = path.layers[level - 1].theta
    starts = np.union1d(np.arange(0, len(theta), span), path.bounds[:-1])
    sums = np.add.reduceat(theta, starts, dtype=np.float64)
    return sums, np.diff(starts, append=len(theta))


def _some_blocks(
    partition: Partition, level: int, span: int, stride: int
) -> np.ndarray:
    return _blocks(partition.path, level, span)[0][::stride]


def _as_counts(sums: np.ndarray) -> tuple[Series, float]:
    unit = _BLOCK_TOTAL / sums.sum(axis=1).mean()
    return Series(sums * unit), unit


def _factorisation(blocks: Series, width: int, partition: Partition) -> Factorisation:
    theta = np.full((blocks.n_steps, width), _BLOCK_TOTAL / width)
    return Factorisation(blocks.all_rows(), Poisson(), theta, partition.team)


def _fill_layer(partition: Partition, level: int, span: int) -> None:
    layer = partition.path.layers[level]
    sums, lengths = _blocks(partition.path, level, span)
    blocks, unit = _as_counts(sums)
    factors = _factorisation(blocks, layer.theta.shape[1], partition)
    for _ in range(_UPPER_EM_STEPS):
        factors.update_theta(layer.loadings)
    means = np.maximum(factors.theta / (unit * lengths[:, None]), 1e-18)
    layer.theta[...] = np.repeat(means, lengths, axis=0)
