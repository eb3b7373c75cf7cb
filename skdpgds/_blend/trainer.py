"""Train networks on cases whose values are known, holding out stretches of time."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np

from .. import _kernels
from .._kernels import stride_of
from .._model.counts import half_deviance
from .cases import Cases
from .mixer import Mixture, mixture_of
from .network import Batch, Network
from .settings import SETTINGS

# The mixer's loss is found in single precision, so its ratios stay within these.
_LEAST_RATIO = 1e-9
_MAX_RATIO = 1e9
# These keep `importance` from dividing by zero where the guesses are exact.
_LEAST_LOSS_SHARE = 1e-9  # of the smallest guess
_LEAST_MEAN_LOSS = 1e-100
_LEAST_CELL_LOSS = 1e-300


@dataclass(frozen=True)
class TrainingSet:
    """Cases whose values are known. The cases are padded; the rest is not."""

    cases: Cases
    values: np.ndarray  # (n_cases,)
    importance: np.ndarray  # (n_cases,): each one's weight in the loss
    stretches: np.ndarray  # (n_cases,): of time, whose cases are held out together
    n_rows: int  # of independent evidence
    max_steps: int = SETTINGS.max_steps

    @property
    def fold_of_case(self) -> np.ndarray:
        """Return each case's fold. The stretches are dealt to the folds in turn."""
        return self.stretches % SETTINGS.n_folds


def batches_by_fold(
    fold_of_case: np.ndarray,
    inputs: np.ndarray,
    facts: np.ndarray,
    loss: Callable[..., float],
    size: int,
) -> list[list[Batch]]:
    """Deal each fold's cases into batches, whose loss is ``loss(facts, outputs)``.

    `inputs` is (n_inputs, n_cases). `facts` is (n_facts, n_cases): all that the loss
    needs to know of a case, such as its value.
    """
    rng = np.random.default_rng(0)
    folds = []
    for fold in np.unique(fold_of_case):
        in_fold = np.flatnonzero(fold_of_case == fold)
        batch_size = min(size, stride_of(len(in_fold)))
        n_batches = math.ceil(len(in_fold) / batch_size)
        # The last batch is filled up by starting over.
        order = np.resize(rng.permutation(len(in_fold)), (n_batches, batch_size))
        dealt_inputs = _dealt(inputs, in_fold, order)
        dealt_facts = _dealt(facts, in_fold, order)
        batches = [
            Batch(inputs=batch_inputs, loss=partial(loss, batch_facts))
            for batch_inputs, batch_facts in zip(dealt_inputs, dealt_facts, strict=True)
        ]
        folds.append(batches)
    return folds


def _dealt(array: np.ndarray, in_fold: np.ndarray, order: np.ndarray) -> np.ndarray:
    """Return a fold's cases as (n_batches, len(array), batch_size)."""
    # There are two gathers, so that the one at random is in a small array.
    return array.take(in_fold, axis=1).take(order, axis=1).swapaxes(0, 1).copy()


def train(
    start: Callable[[np.random.Generator], Network],
    folds: list[list[Batch]],
    *,
    n_members: int,
    max_steps: int,
    n_rows: int,
) -> list[Network]:
    """Return networks that each hold out a fold of the time, the last fold first.

    `start` makes an untrained network. With no fold to spare, one such is the result.
    """
    rng = np.random.default_rng(0)
    if len(folds) < 2:
        return [start(rng)]
    members = []
    for held_out in folds[::-1][:n_members]:
        batches = [batch for fold in folds if fold is not held_out for batch in fold]
        batches = [batches[index] for index in rng.permutation(len(batches))]
        n_steps = SETTINGS.min_steps + SETTINGS.steps_per_batch * len(batches)
        member = start(rng).trained(
            batches,
            validation_batches=held_out[: SETTINGS.max_validation_batches],
            n_steps=min(max_steps, n_steps),
            n_rows=n_rows,
        )
        members.append(member)
    return members


def initial_network(cases: Cases, rng: np.random.Generator) -> Network:
    """Return a network that weighs such cases' terms by their penalties alone."""
    n_outputs = len(cases.terms) + 1 + len(cases.directions)
    return Network.silent(len(cases.inputs), n_outputs, rng)


def learn_mixer(training_set: TrainingSet, *, binary: bool) -> list[Network]:
    """Minimise the weighted Poisson deviance, or the Bernoulli's."""
    folds = batches_by_fold(
        training_set.fold_of_case,
        inputs=training_set.cases.inputs,
        facts=_mixer_facts(training_set),
        loss=partial(_kernels.core.write_mixer_gradients, binary=binary),
        size=SETTINGS.batch_size,
    )
    start = partial(initial_network, training_set.cases)
    return train(
        start,
        folds,
        n_members=SETTINGS.n_folds,
        max_steps=training_set.max_steps,
        n_rows=training_set.n_rows,
    )


def _mixer_facts(training_set: TrainingSet) -> np.ndarray:
    """Return the rows that src_cython/forecast/mixer.h reads, in its order."""
    cases = training_set.cases[: len(training_set.values)]
    # Each case is in units of its largest term, which single precision can hold.
    units = cases.terms.max(axis=0)
    rows = [
        np.maximum(cases.terms / units, _LEAST_RATIO),
        cases.penalties,
        cases.directions,
        np.minimum(training_set.values / units, _MAX_RATIO),
        training_set.importance * units,
        units.clip(_LEAST_RATIO, 1),
    ]
    return np.vstack(rows, dtype=np.float32)


def held_out_mixture(members: list[Network], training_set: TrainingSet) -> Mixture:
    """Mix each case as the members' average would if it had not learned from it.

    That average flatters itself on its own cases. The one member that held a case out
    does worse than an average would. So this goes half-way between the two.
    """
    cases = training_set.cases
    fold_of_case = training_set.fold_of_case
    ensemble = Network.average(members)
    outputs = np.zeros((len(ensemble.outer), cases.inputs.shape[1]), np.float32)
    for fold, member in zip(np.unique(fold_of_case)[::-1], members, strict=True):
        in_fold = np.flatnonzero(fold_of_case == fold)
        padded = np.resize(in_fold, stride_of(len(in_fold)))
        half_way = Network.average([ensemble, member])
        outputs[:, padded] = half_way(cases.inputs.take(padded, axis=1))
    return mixture_of(outputs, cases)


def importance(
    values: np.ndarray, guesses: np.ndarray, columns: np.ndarray, groups: np.ndarray
) -> np.ndarray:
    """Weigh groups alike, and let no column or cell count for much more than others.

    All arrays are (n_cases,). A case counts by the loss of a simple guess at it.
    """
    losses = half_deviance(values, guesses) + _LEAST_LOSS_SHARE * guesses.min()
    weights = 1 / _means_by(groups, losses)[groups]

    column_losses = _means_by(columns, weights * losses) + _LEAST_MEAN_LOSS
    column_cap = _cap(column_losses[np.unique(columns)], SETTINGS.heavy_column_quantile)
    weights *= np.minimum(column_cap / column_losses, 1)[columns]

    cell_cap = max(_cap(weights * losses, 1 - SETTINGS.rare_share), _LEAST_MEAN_LOSS)
    weights *= np.minimum(cell_cap / (weights * losses + _LEAST_CELL_LOSS), 1)

    # The caps have taken more from some groups than from others.
    return weights / (_means_by(groups, weights * losses)[groups] + _LEAST_MEAN_LOSS)


def _means_by(keys: np.ndarray, losses: np.ndarray) -> np.ndarray:
    """Return the mean loss for each key from zero on, or zero if it has no case."""
    return np.bincount(keys, losses) / np.maximum(np.bincount(keys), 1)


def _cap(losses: np.ndarray, level: float) -> float:
    """Return the most that a loss may count for, if this quantile is a heavy one."""
    return SETTINGS.max_importance * np.quantile(losses, level, method="lower")


def stretches_of(rows: np.ndarray, n_rows: int) -> np.ndarray:
    """Return the stretch of time that each row lies in."""
    return rows * min(SETTINGS.n_stretches, n_rows) // n_rows
