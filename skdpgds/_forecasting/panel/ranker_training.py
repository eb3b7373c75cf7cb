"""Train the ranker on held-out sequences, and calibrate its chances."""

from __future__ import annotations

from dataclasses import dataclass, replace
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
from ..._input.series import Series
from ..._kernels import pad, stride_of
from .item_statistics import ItemStatistics
from .next_mix import all_components
from .ranker import Ranker
from .ranker_inputs import Queries, cases_after
from .settings import SETTINGS
from .visits import successive_visits

_CASES_TO_MEASURE = 20_000  # at most, for the inputs' means and deviations
_LEAST_DEVIATION = 0.02  # so that an input that hardly varies is not magnified
_CASES_PER_ROW = 20  # So many count as one row of independent evidence.
_LEAST_BATCH_SIZE = 48
_LEAST_LIKELIHOOD = 1e-7  # of a case, so that its log is finite
_IDENTITY_SHARE = 0.05  # of the calibration, which keeps it strictly increasing


@dataclass(frozen=True)
class _Examples:
    """Candidates whose next row is known. Only the cases may be padded."""

    cases: Cases
    hits: np.ndarray  # (n_cases,): whether the column did occur
    sequences: np.ndarray  # (n_cases,)

    @classmethod
    def joined(cls, parts: list[_Examples]) -> _Examples:
        return cls(
            cases=Cases.joined([part.cases for part in parts]),
            hits=np.concatenate([part.hits for part in parts]),
            sequences=np.concatenate([part.sequences for part in parts]),
        )


def learn_ranker(
    statistics: ItemStatistics,
    holdout_fits: list[Posterior],
    unseen: Dataset,
    n_threads: int | None,
) -> Ranker:
    """Learn on sequences that neither the holdout fits nor the statistics have seen."""
    examples = _examples(statistics, holdout_fits, unseen, n_threads)
    cases = examples.cases
    n_cases = len(examples.hits)
    if n_cases:
        inputs = cases.inputs[:, :n_cases]
        network = _trained_network(examples, inputs)
        (correction,) = network(cases.inputs)
        chances = expit(cases.input("guess") + correction)[:n_cases]
    else:
        # No visit follows another. A case of zeros gives the inputs a range.
        inputs = np.zeros((len(cases.inputs), 1), np.float32)
        network = _trained_network(examples, inputs)
        chances = np.empty(0)
    return Ranker(
        item_statistics=statistics,
        network=network,
        layout=cases.layout,
        lowest=inputs.min(axis=1, keepdims=True),
        highest=inputs.max(axis=1, keepdims=True),
        calibration=_calibration(chances, examples.hits),
    )


def _examples(
    statistics: ItemStatistics,
    holdout_fits: list[Posterior],
    unseen: Dataset,
    n_threads: int | None,
) -> _Examples:
    """List the candidates for a sample of the visits that follow another."""
    components = pad(all_components(holdout_fits))
    share = _share_of_visits(unseen.series)

    def read(block: SequenceBlock) -> list[_Examples]:
        rng = np.random.default_rng(block.first_row)
        _, visits = successive_visits(block.rows)
        visits = visits[rng.random(len(visits)) < share]
        # Row zero is a placeholder, whose cases are dropped below. It keeps the shapes
        # known, even if nothing follows anything.
        targets = np.append(0, visits)

        def next_factors(part: slice) -> Factors:
            conditions = unseen.conditions[block.first_row + targets[part]]
            return unseen.effects.factors(conditions)

        queries = Queries(
            posteriors=holdout_fits,
            components=components,
            block=block,
            rows=np.append(0, visits - 1),
            n_new=SETTINGS.n_new,
            next_factors=next_factors,
        )
        truth = block.rows.as_matrix()
        sequences = sequence_of_row(block.rows.bounds) + block.sequences.start
        parts = []
        for candidates, cases in cases_after(queries, statistics):
            rows = targets[candidates.queries][candidates.query_of_cell]
            values = np.ravel(truth[rows, candidates.columns])
            kept = np.flatnonzero((rows > 0) & ~np.isnan(values))
            hits = values[kept] > 0
            parts.append(_Examples(cases[kept], hits, sequences[rows[kept]]))
        return parts

    blocks = map_blocks(
        read, holdout_fits, unseen.series, n_threads, SETTINGS.filter_rounds
    )
    return _Examples.joined([part for parts in blocks for part in parts])


def _share_of_visits(series: Series) -> float:
    """Return the share to sample, for about as many cases as the ranker should get."""
    n_sequences = len(series.bounds) - 1
    # The average row lies half-way through its sequence.
    n_had = min(series.summary.n_cells / n_sequences, series.n_features) / 2
    return SETTINGS.ranker_cases / series.n_steps / (n_had + SETTINGS.n_new)


def _trained_network(examples: _Examples, inputs: np.ndarray) -> Network:
    """Train on standardised inputs, and return a network that reads the raw ones."""
    n_cases = len(examples.hits)
    standardiser = _standardiser(inputs)
    # This is `standardiser @ inputs`. Only the first column is off the diagonal.
    standardised = inputs * standardiser.diagonal()[:, None]
    standardised[1:] += standardiser[1:, :1]
    training_set = TrainingSet(
        cases=examples.cases,
        values=examples.hits,
        importance=np.ones(1),
        stretches=_held_out_together(examples.sequences),
        n_rows=n_cases // _CASES_PER_ROW + 1,
        max_steps=SETTINGS.ranker_steps,
    )
    guesses = examples.cases.input("guess")[:n_cases]
    facts = np.vstack([examples.hits, guesses], dtype=np.float32)
    batch_size = stride_of(n_cases // SETTINGS.ranker_batches + _LEAST_BATCH_SIZE)
    batch_size = min(batch_size, SETTINGS.max_ranker_batch_size)
    folds = batches_by_fold(training_set, standardised, facts, _log_loss, batch_size)
    n_outputs = 1
    start = partial(Network.silent, len(inputs), n_outputs)
    members = train(start, folds, training_set, n_members=SETTINGS.n_rankers)
    return _on_raw_inputs(Network.average(members), standardiser)


def _standardiser(inputs: np.ndarray) -> np.ndarray:
    """Return the (n_inputs, n_inputs) matrix that standardises (n_inputs, n_cases)."""
    sample = inputs[:, :: inputs.shape[1] // _CASES_TO_MEASURE + 1]
    scales = 1 / np.maximum(sample.std(axis=1), _LEAST_DEVIATION)
    matrix = np.diag(scales)
    # The first input is always one. It stays so, and carries the others' shifts.
    matrix[:, 0] = -sample.mean(axis=1) * scales
    matrix[0, 0] = 1
    return matrix


def _on_raw_inputs(network: Network, standardiser: np.ndarray) -> Network:
    """Fold the standardiser into all weights that read the inputs."""
    on_hidden, on_inputs = np.split(network.outer, [len(network.inner)], axis=1)
    inner = np.einsum("hi,ij->hj", network.inner, standardiser)
    on_inputs = np.einsum("hi,ij->hj", on_inputs, standardiser)
    return replace(network, inner=inner, outer=np.hstack([on_hidden, on_inputs]))


def _held_out_together(sequences: np.ndarray) -> np.ndarray:
    """Group cases by sequence, or in equal stretches if those cannot fill the folds."""
    if len(np.unique(sequences)) >= BLEND.n_folds:
        return sequences
    n_cases = len(sequences)
    return np.arange(n_cases) * BLEND.n_folds // max(n_cases, 1)


def _log_loss(facts: np.ndarray, outputs: np.ndarray) -> float:
    """Return the cases' total loss, and write its gradient over the outputs."""
    hits, guesses = facts
    (correction,) = outputs
    errors = expit(guesses + correction) - hits
    outputs[0] = errors
    return -float(np.log(1 + _LEAST_LIKELIHOOD - np.abs(errors)).sum())


def _calibration(chances: np.ndarray, hits: np.ndarray) -> np.ndarray:
    """Count the hits in bins. So small a network rounds off a ceiling or a step."""
    n_bins = SETTINGS.n_bins
    bins = np.minimum(chances * n_bins, n_bins - 1).astype(np.int64)
    sizes = np.bincount(bins, minlength=n_bins) + SETTINGS.bin_prior
    middles = (np.arange(n_bins) + 0.5) / n_bins
    prior_totals = SETTINGS.bin_prior * middles
    predicted = (np.bincount(bins, chances, minlength=n_bins) + prior_totals) / sizes
    observed = (np.bincount(bins, hits, minlength=n_bins) + prior_totals) / sizes
    observed = isotonic_regression(observed, weights=sizes).x
    observed = (1 - _IDENTITY_SHARE) * observed + _IDENTITY_SHARE * predicted
    return np.array([[0, *predicted, 1], [0, *observed, 1]])
