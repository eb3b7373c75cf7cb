"""Train the ranker on held-out sequences, and calibrate its chances."""

from __future__ import annotations

from dataclasses import replace
from functools import partial

import numpy as np
from scipy.optimize import isotonic_regression
from scipy.special import expit

from ..._blend.cases import Cases
from ..._blend.network import Network
from ..._blend.settings import SETTINGS as BLEND
from ..._blend.trainer import TrainingSet, batches_by_fold, train
from ..._effects.dataset import Dataset
from ..._effects.effects import Factors
from ..._inference.blocks import SequenceBlock, map_blocks
from ..._inference.posterior import Posterior
from ..._input.sequences import sequence_of_row
from ..._kernels import pad, stride_of
from .item_statistics import ItemStatistics, all_components, successive
from .ranker import Ranker
from .ranker_inputs import cases_after
from .settings import SETTINGS


def learn_ranker(
    item_statistics: ItemStatistics,
    holdout_fits: list[Posterior],
    unseen: Dataset,
    n_threads: int | None,
) -> Ranker:
    """Learn on sequences that neither the pilots nor their crowd have seen."""
    series, components = unseen.series, pad(all_components(holdout_fits))
    lengths, summary = np.diff(series.bounds), series.summary
    n_own = min(summary.n_cells / len(lengths) / 2, series.n_features / 2)
    share = SETTINGS.ranker_cases / series.n_steps / (n_own + SETTINGS.n_new)

    def read(block: SequenceBlock) -> list[tuple[Cases, np.ndarray, np.ndarray]]:
        rows, parts = block.rows, []
        later, rng = successive(rows)[1], np.random.default_rng(block.first_row)
        later = later[rng.random(len(later)) < share]
        # One case more keeps the shapes known, even if nothing follows anything.
        queries, conditions = np.append(0, later - 1), unseen.conditions
        targets = np.append(0, later)

        def factors_of(part: slice) -> Factors:
            return unseen.effects.factors(conditions[block.first_row + targets[part]])

        truth, sequences = (
            rows.as_matrix(),
            sequence_of_row(rows.bounds) + block.sequences.start,
        )
        given = holdout_fits, components, block, queries, 0, factors_of
        for found, cases in cases_after(item_statistics, None, *given):
            cells = targets[found.queries][found.owners]
            values = np.ravel(truth[cells, found.columns])
            kept = np.flatnonzero((cells > 0) & ~np.isnan(values))
            parts.append((cases[kept], values[kept] > 0, sequences[cells[kept]]))
        return parts

    blocks = map_blocks(read, holdout_fits, series, n_threads, SETTINGS.filter_rounds)
    parts, hits, sequences = zip(
        *(each for block in blocks for each in block), strict=True
    )
    hit, cases = np.concatenate(hits), Cases.joined(list(parts))
    inputs = (
        cases.inputs[:, : len(hit)]
        if len(hit)
        else np.zeros((len(cases.inputs), 1), np.float32)
    )
    network = _trained(cases, inputs, hit, np.concatenate(sequences))
    chances = (
        expit(cases.input("guess") + network(cases.inputs)[0]) if len(hit) else hit
    )
    return Ranker(
        item_statistics=item_statistics,
        network=network,
        calibration=_calibration(chances[: len(hit)], hit),
        layout=cases.layout,
        lowest=inputs.min(axis=1, keepdims=True),
        highest=inputs.max(axis=1, keepdims=True),
    )


def _calibration(chances: np.ndarray, hit: np.ndarray) -> np.ndarray:
    """Count the hits in bins. So small a network rounds off a ceiling or a step."""
    n_bins, prior = SETTINGS.n_bins, SETTINGS.bin_prior
    bins = np.minimum(chances * n_bins, n_bins - 1).astype(np.int64)
    sizes, middles = (
        np.bincount(bins, None, n_bins) + prior,
        (np.arange(n_bins) + 0.5) / n_bins,
    )
    said, found = (
        (np.bincount(bins, x, n_bins) + prior * middles) / sizes for x in (chances, hit)
    )
    # A part of the identity keeps it strictly increasing.
    found = 0.95 * isotonic_regression(found, weights=sizes).x + 0.05 * said
    return np.array([[0, *said, 1], [0, *found, 1]])


def _trained(
    cases: Cases, inputs: np.ndarray, hit: np.ndarray, sequences: np.ndarray
) -> Network:
    """Train on standardised inputs, and return a network that reads the raw ones."""
    some = inputs[:, :: inputs.shape[1] // 20_000 + 1]
    scales = 1 / np.maximum(some.std(axis=1), 0.02)
    change = np.diag(scales)
    change[:, 0] = -some.mean(axis=1) * scales
    change[0, 0] = 1  # The first input is one, and carries the shifts.
    scaled = inputs * change.diagonal()[:, None]
    scaled[1:] += change[1:, :1]
    # Whole sequences are held out, unless they are too few to fill the folds.
    few = len(np.unique(sequences)) < BLEND.n_folds
    stretches = (
        np.arange(len(hit)) * BLEND.n_folds // max(len(hit), 1) if few else sequences
    )
    training_set = TrainingSet(
        cases=cases,
        values=hit,
        importance=np.ones(1),
        stretches=stretches,
        n_rows=len(hit) // 20 + 1,
        most_steps=SETTINGS.ranker_steps,
    )
    facts = np.vstack([hit, cases.input("guess")[: len(hit)]], dtype=np.float32)
    size = min(
        stride_of(len(hit) // SETTINGS.ranker_batches + 48), SETTINGS.ranker_batch_size
    )
    folds = batches_by_fold(training_set, scaled, facts, _loss, size)
    start = partial(Network.silent, len(inputs), 1)
    network = Network.average(train(start, folds, training_set, SETTINGS.n_rankers))
    hidden, direct = np.split(network.outer, [len(network.inner)], axis=1)
    inner, direct = (np.einsum("hi,ij->hj", x, change) for x in (network.inner, direct))
    return replace(network, inner=inner, outer=np.hstack([hidden, direct]))


def _loss(facts: np.ndarray, outputs: np.ndarray) -> float:
    hit, chances = facts[0], expit(facts[1] + outputs[0])
    outputs[0] = chances - hit
    return -float(np.log(1 + 1e-7 - np.abs(outputs[0])).sum())
