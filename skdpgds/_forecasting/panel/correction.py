"""A small network that corrects a first guess, and how one is trained."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
from scipy.special import expit

from ..._blend.network import Network
from ..._blend.settings import SETTINGS as BLEND
from ..._blend.trainer import batches_by_fold, train
from ..._kernels import stride_of

Inputs = Mapping[str, np.ndarray]  # each broadcasts to (n_cases,); the first is one

_N_MEMBERS = 2  # networks, which are averaged
_N_BATCHES = 100  # Even few cases are cut into about so many.
_LEAST_BATCH_SIZE = 48
_MAX_BATCH_SIZE = 1008
_CASES_TO_MEASURE = 20_000  # at most, for the inputs' means and deviations
_LEAST_DEVIATION = 0.02  # so that an input that hardly varies is not magnified
_CAUTIOUS_DEVIATION = 0.5  # in its place. Many cases would lose 1% of recall by it.
_LEAST_LIKELIHOOD = 1e-7  # of a case, so that its log is finite
_MAX_LOG_RATIO = 20.0  # beyond which single precision would soon overflow


def stacked(inputs: Inputs, names: Iterable[str], n_cases: int) -> np.ndarray:
    """Return (n_inputs, n_cases), padded with ones as a network needs them."""
    names = list(names)
    matrix = np.empty((len(names), stride_of(n_cases)), np.float32)
    matrix[:, n_cases:] = 1
    for row, name in zip(matrix, names, strict=True):
        row[:n_cases] = inputs[name]
    return matrix


@dataclass(frozen=True)
class Correction:
    """A network that reads inputs by name, within the range of its training."""

    network: Network
    names: tuple[str, ...]
    lowest: np.ndarray  # (n_inputs, 1)
    highest: np.ndarray

    def __call__(self, inputs: Inputs, n_cases: int) -> np.ndarray:
        """Return what to add to each case's guess."""
        return self.of_stacked(stacked(inputs, self.names, n_cases))[:n_cases]

    def of_stacked(self, matrix: np.ndarray) -> np.ndarray:
        """Do the same for padded inputs, which are clipped in place."""
        if not matrix.shape[1]:
            return np.empty(0, np.float32)
        (output,) = self.network(matrix.clip(self.lowest, self.highest, out=matrix))
        return output


@dataclass(frozen=True)
class Examples:
    """Cases whose outcome is known. No array is padded."""

    names: tuple[str, ...]
    inputs: np.ndarray  # (n_inputs, n_cases)
    facts: np.ndarray  # (n_facts, n_cases): what the loss reads
    sequences: np.ndarray  # (n_cases,): those of one sequence are held out together

    @classmethod
    def of(
        cls,
        inputs: Inputs,
        facts: list[np.ndarray],
        sequences: np.ndarray,
        kept: np.ndarray,
    ) -> Examples:
        """Keep some of the cases, given by their positions."""
        matrix = stacked(inputs, inputs, len(sequences)).take(kept, axis=1)
        kept_facts = np.array([fact[kept] for fact in facts], np.float32)
        return cls(tuple(inputs), matrix, kept_facts, sequences[kept])

    @classmethod
    def joined(cls, parts: list[Examples]) -> Examples:
        """Put cases one after another."""
        return cls(
            names=parts[0].names,
            inputs=np.hstack([part.inputs for part in parts]),
            facts=np.hstack([part.facts for part in parts]),
            sequences=np.concatenate([part.sequences for part in parts]),
        )

    def __len__(self) -> int:
        return len(self.sequences)

    def corrections(self, correction: Correction) -> np.ndarray:
        """Return what a trained network adds to each of these guesses."""
        return correction(dict(zip(self.names, self.inputs, strict=True)), len(self))


def log_loss(facts: np.ndarray, outputs: np.ndarray) -> float:
    """Return the total loss of log-odds, and write its gradient over the outputs."""
    hits, guesses = facts
    errors = expit(guesses + outputs[0]) - hits
    outputs[0] = errors
    return -float(np.log(1 + _LEAST_LIKELIHOOD - np.abs(errors)).sum())


def poisson_loss(facts: np.ndarray, outputs: np.ndarray) -> float:
    """Do likewise for the log of a factor, given each value over its guess."""
    ratios, weights = facts
    logs = outputs[0].clip(-_MAX_LOG_RATIO, _MAX_LOG_RATIO)
    factors = np.exp(logs)
    outputs[0] = weights * (factors - ratios)
    return float((weights * (factors - ratios * logs)).sum())


def learn_correction(
    examples: Examples,
    loss: Callable[[np.ndarray, np.ndarray], float],
    *,
    n_steps: int,
    cases_per_row: int,
    cautious: bool = False,
) -> Correction:
    """Train on standardised inputs, and return a network that reads the raw ones.

    So many `cases_per_row` count as one row of independent evidence. To be `cautious`,
    each fold gets a network, and faint inputs stay faint.
    """
    inputs = examples.inputs
    n_inputs, n_cases = inputs.shape
    start = partial(Network.silent, n_inputs, 1)
    if not n_cases:  # The guess stands.
        zeros = np.zeros((n_inputs, 1), np.float32)
        return Correction(start(np.random.default_rng(0)), examples.names, zeros, zeros)
    least_deviation = _CAUTIOUS_DEVIATION if cautious else _LEAST_DEVIATION
    standardiser = _standardiser(inputs, least_deviation)
    # This is `standardiser @ inputs`. Only the first column is off the diagonal.
    standardised = inputs * standardiser.diagonal()[:, None]
    standardised[1:] += standardiser[1:, :1]
    batch_size = stride_of(n_cases // _N_BATCHES + _LEAST_BATCH_SIZE)
    folds = batches_by_fold(
        _fold_of_case(examples.sequences),
        standardised,
        examples.facts,
        loss,
        min(batch_size, _MAX_BATCH_SIZE),
    )
    members = train(
        start,
        folds,
        n_members=BLEND.n_folds if cautious else _N_MEMBERS,
        max_steps=n_steps,
        n_rows=n_cases // cases_per_row + 1,
    )
    return Correction(
        network=_on_raw_inputs(Network.average(members), standardiser),
        names=examples.names,
        lowest=inputs.min(axis=1, keepdims=True),
        highest=inputs.max(axis=1, keepdims=True),
    )


def _standardiser(inputs: np.ndarray, least_deviation: float) -> np.ndarray:
    """Return the (n_inputs, n_inputs) matrix that standardises (n_inputs, n_cases)."""
    sample = inputs[:, :: inputs.shape[1] // _CASES_TO_MEASURE + 1]
    scales = 1 / np.maximum(sample.std(axis=1), least_deviation)
    matrix = np.diag(scales)
    # The first input is always one. It stays so, and carries the others' shifts.
    matrix[:, 0] = -sample.mean(axis=1) * scales
    matrix[0, 0] = 1
    return matrix


def _on_raw_inputs(network: Network, standardiser: np.ndarray) -> Network:
    """Fold the standardiser into all weights that read the inputs."""
    on_hidden, on_inputs = np.split(network.outer, [network.n_hidden], axis=1)
    inner = np.einsum("hi,ij->hj", network.inner, standardiser)
    on_inputs = np.einsum("hi,ij->hj", on_inputs, standardiser)
    return replace(network, inner=inner, outer=np.hstack([on_hidden, on_inputs]))


def _fold_of_case(sequences: np.ndarray) -> np.ndarray:
    """Deal whole sequences to the folds, or equal stretches if they are too few."""
    distinct, numbers = np.unique(sequences, return_inverse=True)
    if len(distinct) >= BLEND.n_folds:
        return numbers % BLEND.n_folds
    return np.arange(len(sequences)) * BLEND.n_folds // len(sequences)
