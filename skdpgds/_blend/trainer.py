"""Train networks on cases whose values are known, holding out stretches of time."""

from __future__ import annotations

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


@dataclass(frozen=True)
class TrainingSet:
    """Cases whose values are known. The cases are padded; the rest is not."""

    cases: Cases
    values: np.ndarray
    importance: np.ndarray
    stretches: np.ndarray  # of time, whose cases are held out together
    n_rows: int  # of independent evidence
    most_steps: int = SETTINGS.max_steps


def batches_by_fold(
    training_set: TrainingSet,
    inputs: np.ndarray,
    facts: np.ndarray,
    loss: Callable[..., float],
    size: int,
) -> list[list[Batch]]:
    """Deal each fold's cases into batches, whose loss is ``loss(facts, outputs)``."""
    rng, folds, found = (
        np.random.default_rng(0),
        training_set.stretches % SETTINGS.n_folds,
        [],
    )
    for fold in np.unique(folds):
        places = np.flatnonzero(folds == fold)
        width = min(size, stride_of(len(places)))
        # Two gathers, of which only the one in a small array is at random.
        order = np.resize(
            rng.permutation(len(places)), (-(-len(places) // width), width)
        )
        parts = (
            each.take(places, axis=1).take(order, axis=1).swapaxes(0, 1).copy()
            for each in (inputs, facts)
        )
        found.append(
            [
                Batch(inputs=a, loss=partial(loss, b))
                for a, b in zip(*parts, strict=True)
            ]
        )
    return found


def train(
    start: Callable[[np.random.Generator], Network],
    folds: list[list[Batch]],
    training_set: TrainingSet,
    n_members: int,
) -> list[Network]:
    """Return networks that each hold out a fold of the time, the last fold first."""
    rng, members = np.random.default_rng(0), []
    for validation_batches in folds[::-1][:n_members] if len(folds) > 1 else []:
        batches = [
            batch for fold in folds if fold is not validation_batches for batch in fold
        ]
        batches = [batches[place] for place in rng.permutation(len(batches))]
        n_steps = min(
            training_set.most_steps,
            SETTINGS.min_steps + SETTINGS.steps_per_batch * len(batches),
        )
        members.append(
            start(rng).trained(
                batches,
                validation_batches[: SETTINGS.max_validation_batches],
                n_steps,
                training_set.n_rows,
            )
        )
    return members or [start(rng)]


def initial_network(cases: Cases, rng: np.random.Generator) -> Network:
    """Return a network that weighs such cases' terms by their penalties alone."""
    n_outputs = len(cases.terms) + 1 + len(cases.directions)
    return Network.silent(len(cases.inputs), n_outputs, rng)


def learn_mixer(training_set: TrainingSet, *, binary: bool) -> list[Network]:
    """Minimise the weighted Poisson deviance, or the Bernoulli's."""
    cases, n_cases = training_set.cases, len(training_set.values)
    # Each case is in units of its largest term, which single precision can hold.
    terms = cases.terms[:, :n_cases]
    sizes = terms.max(axis=0)
    rows = [
        np.maximum(terms / sizes, 1e-9),
        cases.penalties[:, :n_cases],
        cases.directions[:, :n_cases],
    ]
    rows += [
        np.minimum(training_set.values / sizes, 1e9),
        training_set.importance * sizes,
        sizes.clip(1e-9, 1),
    ]
    facts = np.vstack(rows, dtype=np.float32)
    loss = partial(_kernels.core.write_mixer_gradients, binary=binary)
    folds = batches_by_fold(
        training_set, cases.inputs, facts, loss, SETTINGS.batch_size
    )
    return train(partial(initial_network, cases), folds, training_set, SETTINGS.n_folds)


def held_out_mixture(members: list[Network], training_set: TrainingSet) -> Mixture:
    """Mix each case as the members' average would if it had not learned from it.

    That average flatters itself on its own cases. The one member that held a case out
    does worse than an average would. So this goes half-way between the two.
    """
    cases, folds = training_set.cases, training_set.stretches % SETTINGS.n_folds
    whole, found = (
        Network.average(members),
        np.zeros((len(members[0].outer), cases.inputs.shape[1]), np.float32),
    )
    for fold, member in zip(np.unique(folds)[::-1], members, strict=True):
        places = np.flatnonzero(folds == fold)
        padded = np.resize(places, stride_of(len(places)))
        found[:, padded] = Network.average([whole, member])(
            cases.inputs.take(padded, axis=1)
        )
    return mixture_of(found, cases)


def importance(
    values: np.ndarray, guesses: np.ndarray, columns: np.ndarray, groups: np.ndarray
) -> np.ndarray:
    """Weigh groups alike, and let no column or cell count for much more than others."""
    losses = half_deviance(values, guesses) + 1e-9 * guesses.min()

    def means_by(keys: np.ndarray, weights: np.ndarray) -> np.ndarray:
        return np.bincount(keys, weights * losses) / np.maximum(np.bincount(keys), 1)

    weights = 1 / means_by(groups, np.ones(len(losses)))[groups]
    by_column = means_by(columns, weights) + 1e-100
    most = SETTINGS.max_importance * np.quantile(
        by_column[np.unique(columns)], SETTINGS.heavy_column_quantile, method="lower"
    )
    weights *= np.minimum(most / by_column, 1)[columns]
    most = max(
        SETTINGS.max_importance
        * np.quantile(weights * losses, 1 - SETTINGS.rare_share, method="lower"),
        1e-100,
    )
    weights *= np.minimum(most / (weights * losses + 1e-300), 1)
    return weights / (means_by(groups, weights)[groups] + 1e-100)


def stretches_of(rows: np.ndarray, n_rows: int) -> np.ndarray:
    """Return the stretch of time that each row lies in."""
    return rows * min(SETTINGS.n_stretches, n_rows) // n_rows
