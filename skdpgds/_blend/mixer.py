"""Weights on the simplex for each cell, from a network that reads cues about the cell.

The mean is a weighted average of the terms, times a bounded factor along a few
directions, such as damped growth. Forecasts and imputation both use it.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, fields, replace
from functools import partial

import numpy as np

from .. import _kernels
from .._kernels import stride_of
from .network import Batch, Network

ABSENT = 1e4  # the penalty of a term that a cell does not have
_MAX_LOG_FACTOR = 2.0  # as in src_cython/forecast/mixer.h
BATCH = 240
_N_FOLDS = 6
_BEYOND = 50.0
_MAX_JUDGES = 60  # batches


@dataclass(frozen=True)
class Cases:
    """Cells to estimate. Every array has the cells along its last axis."""

    terms: np.ndarray  # (n_terms, n), in double precision
    penalties: np.ndarray  # (n_terms, n): taken from the logits, at a learned rate
    directions: np.ndarray  # (n_directions, n)
    cues: np.ndarray  # (n_cues, n)
    scales: np.ndarray  # (n_scales, n): what a spread may be proportional to

    @classmethod
    def of(cls, shape: tuple[int, ...], **parts: list[np.ndarray]) -> Cases:
        """Stack arrays that broadcast to one shape, padded for the network."""
        n_cases, stacked = int(np.prod(shape)), {}
        for name, rows in parts.items():
            dtype = np.float64 if name in ("terms", "scales") else np.float32
            stacked[name] = np.empty((len(rows), stride_of(n_cases)), dtype)
            stacked[name][:, n_cases:] = 1
            for out, row in zip(stacked[name], rows, strict=True):
                out[:n_cases].reshape(shape)[...] = row
        return cls(**stacked)

    @classmethod
    def joined(cls, parts: list[Cases]) -> Cases:
        """Put cases one after another, and pad them."""
        n_cases = sum(part.terms.shape[1] for part in parts)
        joined = {}
        for name in (field.name for field in fields(cls)):
            arrays = [getattr(part, name) for part in parts]
            padding = np.ones(
                (len(arrays[0]), stride_of(n_cases) - n_cases), arrays[0].dtype
            )
            joined[name] = np.hstack([*arrays, padding])
        return cls(**joined)

    def __getitem__(self, chosen: np.ndarray) -> Cases:
        return Cases(
            **{name: each.take(chosen, axis=1) for name, each in vars(self).items()}
        )


@dataclass(frozen=True)
class Experience:
    """The range of the cases that a network has learned from."""

    lowest: np.ndarray  # (n_cues, 1)
    highest: np.ndarray
    worst: np.ndarray  # (n_terms, 1): the largest penalty that was not rare

    @classmethod
    def of(cls, cases: Cases) -> Experience:
        """Measure some cases."""
        some = slice(None, None, cases.cues.shape[1] // 20_000 + 1)
        cues, penalties = cases.cues[:, some], cases.penalties[:, some]
        penalties = np.where(penalties < ABSENT, penalties, 0)
        return cls(
            lowest=cues.min(axis=1, keepdims=True),
            highest=cues.max(axis=1, keepdims=True),
            worst=np.quantile(penalties, 0.999, axis=1, keepdims=True, method="higher"),
        )

    def applied(self, cases: Cases) -> Cases:
        """Keep the network from extrapolating; drop a term that fails as never before.

        Such a penalty outweighs any logit, even at the lowest rate that can be learned.
        """
        beyond = np.maximum(cases.penalties - self.worst - 1, 0)
        penalties = np.minimum(cases.penalties + _BEYOND * beyond, ABSENT)
        return replace(
            cases, cues=cases.cues.clip(self.lowest, self.highest), penalties=penalties
        )


def squash(values: np.ndarray) -> np.ndarray:
    """Make a cue: keep small values as they are, and all within 3 of zero."""
    return values / (1 + np.abs(values) / 3)


@dataclass(frozen=True)
class Mixture:
    """Each case's weights, (n_terms, n), and its mean."""

    weights: np.ndarray
    means: np.ndarray


def mix(network: Network, cases: Cases) -> Mixture:
    """Weigh the terms, and bend their average along the directions."""
    return _mixture(network(cases.cues), cases)


def _mixture(outputs: np.ndarray, cases: Cases) -> Mixture:
    n_terms = len(cases.terms)
    logits = outputs[:n_terms] - cases.penalties * np.exp(outputs[n_terms].clip(-4, 2))
    weights = np.exp(np.maximum(logits - logits.max(axis=0), -40)).astype(np.float64)
    weights /= weights.sum(axis=0)
    along = (outputs[n_terms + 1 :] * cases.directions).sum(axis=0, dtype=np.float64)
    factors = np.exp(_MAX_LOG_FACTOR * np.tanh(along / _MAX_LOG_FACTOR))
    return Mixture(weights=weights, means=(weights * cases.terms).sum(axis=0) * factors)


@dataclass(frozen=True)
class Lessons:
    """Cases whose values are known. The cases are padded; the rest is not."""

    cases: Cases
    values: np.ndarray
    importance: np.ndarray
    stretches: (
        np.ndarray
    )  # numbers the stretch of time: its cases are held out together
    n_rows: int  # of independent evidence
    most_steps: int = 600


def batches_by_fold(
    lessons: Lessons,
    cues: np.ndarray,
    facts: np.ndarray,
    loss: Callable[..., float],
    size: int,
) -> list[list[Batch]]:
    """Deal each fold's cases into batches, whose loss is ``loss(facts, outputs)``."""
    rng, folds, found = np.random.default_rng(0), lessons.stretches % _N_FOLDS, []
    for fold in np.unique(folds):
        places = np.flatnonzero(folds == fold)
        width = min(size, stride_of(len(places)))
        # Two gathers, of which only the one in a small array is at random.
        order = np.resize(
            rng.permutation(len(places)), (-(-len(places) // width), width)
        )
        parts = (
            each.take(places, axis=1).take(order, axis=1).swapaxes(0, 1).copy()
            for each in (cues, facts)
        )
        found.append(
            [Batch(cues=a, loss=partial(loss, b)) for a, b in zip(*parts, strict=True)]
        )
    return found


def train(
    start: Callable[[np.random.Generator], Network],
    folds: list[list[Batch]],
    lessons: Lessons,
    n_members: int,
) -> list[Network]:
    """Return networks that each hold out a fold of the time, the last fold first."""
    rng, members = np.random.default_rng(0), []
    for judges in folds[::-1][:n_members] if len(folds) > 1 else []:
        batches = [batch for fold in folds if fold is not judges for batch in fold]
        batches = [batches[place] for place in rng.permutation(len(batches))]
        n_steps = min(lessons.most_steps, 40 + 12 * len(batches))
        members.append(
            start(rng).trained(batches, judges[:_MAX_JUDGES], n_steps, lessons.n_rows)
        )
    return members or [start(rng)]


def untaught(cases: Cases, rng: np.random.Generator) -> Network:
    """Return a network that weighs such cases' terms by their penalties alone."""
    n_outputs = len(cases.terms) + 1 + len(cases.directions)
    return Network.silent(len(cases.cues), n_outputs, rng)


def learn_mixer(lessons: Lessons, *, binary: bool) -> list[Network]:
    """Minimise the weighted Poisson deviance, or the Bernoulli's."""
    cases, n_cases = lessons.cases, len(lessons.values)
    # Each case is in units of its largest term, which single precision can hold.
    terms = cases.terms[:, :n_cases]
    sizes = terms.max(axis=0)
    rows = [
        np.maximum(terms / sizes, 1e-9),
        cases.penalties[:, :n_cases],
        cases.directions[:, :n_cases],
    ]
    rows += [
        np.minimum(lessons.values / sizes, 1e9),
        lessons.importance * sizes,
        sizes.clip(1e-9, 1),
    ]
    facts = np.vstack(rows, dtype=np.float32)
    loss = partial(_kernels.core.write_mixer_slopes, binary=binary)
    folds = batches_by_fold(lessons, cases.cues, facts, loss, BATCH)
    return train(partial(untaught, cases), folds, lessons, _N_FOLDS)


def held_out_mixture(members: list[Network], lessons: Lessons) -> Mixture:
    """Mix each case as the members' average would if it had not learned from it.

    That average flatters itself on the lessons. The one member that held a case out
    does worse than an average would. So this goes half-way between the two.
    """
    cases, folds = lessons.cases, lessons.stretches % _N_FOLDS
    whole, found = (
        Network.average(members),
        np.zeros((len(members[0].outer), cases.cues.shape[1]), np.float32),
    )
    for fold, member in zip(np.unique(folds)[::-1], members, strict=True):
        places = np.flatnonzero(folds == fold)
        padded = np.resize(places, stride_of(len(places)))
        found[:, padded] = Network.average([whole, member])(
            cases.cues.take(padded, axis=1)
        )
    return _mixture(found, cases)


def half_deviances(values: np.ndarray, means: np.ndarray) -> np.ndarray:
    """Return half of each Poisson deviance, accurately also for huge counts."""
    gaps = (values - means) / means
    return means * ((1 + gaps) * np.log1p(np.maximum(gaps, -1 + 1e-15)) - gaps)
