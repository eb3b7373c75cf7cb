"""Weights on the simplex for each cell, from a network that reads cues about the cell.

The mean is a weighted average of the terms, times a bounded factor along a few
directions, such as damped growth. Forecasts and imputation both use it.
"""

from __future__ import annotations

import os
from collections.abc import Callable
from dataclasses import dataclass, fields
from functools import partial

import numpy as np

from .._kernels import stride_of
from .network import Network

ABSENT = 1e4  # the penalty of a term that a cell does not have
_MAX_LOG_FACTOR = 2.0
_BATCH = 512
_N_FOLDS = 6
_MEMBERS = int(os.environ.get("MEM", 2))
_MAX_STEPS = int(os.environ.get("STEPS", 600))
_MAX_JUDGED = 24_000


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
        """Put cases one after another."""
        names = [field.name for field in fields(cls)]
        return cls(
            **{n: np.hstack([getattr(part, n) for part in parts]) for n in names}
        )

    def __getitem__(self, chosen: np.ndarray) -> Cases:
        return Cases(
            **{name: each.take(chosen, axis=1) for name, each in vars(self).items()}
        )


def squash(values: np.ndarray) -> np.ndarray:
    """Make a cue: keep small values as they are, and all within 3 of zero."""
    return values / (1 + np.abs(values) / 3)


def _shares(outputs: np.ndarray, cases: Cases) -> tuple[np.ndarray, np.ndarray]:
    """Return the terms' weights, and their penalties after the learned rate."""
    n_terms = len(cases.terms)
    penalties = cases.penalties * np.exp(outputs[n_terms].clip(-4, 2))
    logits = outputs[:n_terms] - penalties
    weights = np.exp(np.maximum(logits - logits.max(axis=0), -40))
    weights /= weights.sum(axis=0)
    return weights, penalties


def _bend(outputs: np.ndarray, cases: Cases) -> np.ndarray:
    """Return the log of the factor, as a share of its bound."""
    along = outputs[len(cases.terms) + 1 :] * cases.directions
    return np.tanh(along.sum(axis=0) / _MAX_LOG_FACTOR)


def weights_of(network: Network, cases: Cases) -> np.ndarray:
    """Return each case's weights, (n_terms, n)."""
    return _shares(network(cases.cues), cases)[0]


def means_of(network: Network, cases: Cases) -> np.ndarray:
    """Return each case's mean."""
    outputs = network(cases.cues)
    weights = _shares(outputs, cases)[0].astype(np.float64)
    mixed = (weights * cases.terms).sum(axis=0) / weights.sum(axis=0)
    return mixed * np.exp(_MAX_LOG_FACTOR * _bend(outputs, cases).astype(np.float64))


@dataclass(frozen=True)
class Lessons:
    """Cases whose values are known."""

    cases: Cases
    values: np.ndarray
    importance: np.ndarray
    stretches: (
        np.ndarray
    )  # numbers the stretch of time: its cases are held out together
    n_rows: int

    def __getitem__(self, chosen: np.ndarray) -> Lessons:
        return Lessons(
            cases=self.cases[chosen],
            values=self.values[chosen],
            importance=self.importance[chosen],
            stretches=self.stretches[chosen],
            n_rows=self.n_rows,
        )


def train(
    start: Callable[[np.random.Generator], Network],
    lessons: Lessons,
    slopes_for: Callable[[Lessons], Callable[[np.ndarray], np.ndarray]],
    loss: Callable[[Lessons, Network], float],
    n_members: int,
    max_steps: int,
) -> Network:
    """Average networks, each stopped by its own held-out stretches of time."""
    rng, folds = np.random.default_rng(0), lessons.stretches % _N_FOLDS
    batches: dict[int, list] = {}
    for fold in np.unique(folds):
        chosen = rng.permutation(np.flatnonzero(folds == fold))
        batches[fold] = [chosen]
    if len(batches) < 2:
        return start(rng)
    members, order = [], sorted(batches, reverse=True)
    for member in range(min(n_members, len(order))):
        fold = order[(member * len(order) // n_members) % len(order)]
        judged = batches[fold][0][:_MAX_JUDGED]
        chosen = rng.permutation(np.flatnonzero(folds != fold))
        size = min(_BATCH, stride_of(len(chosen)))
        n_batches = min(-(-len(chosen) // size), max_steps)
        parts = [lessons[each] for each in np.resize(chosen, (n_batches, size))]
        members.append(
            start(rng).trained(
                [(part.cases.cues, slopes_for(part)) for part in parts],
                partial(loss, lessons[np.resize(judged, stride_of(len(judged)))]),
                min(max_steps, 40 + 24 * n_batches),
                lessons.n_rows,
            )
        )
    return Network.average(members)


def untaught(cases: Cases, rng: np.random.Generator) -> Network:
    """Return a network that weighs such cases' terms by their penalties alone."""
    n_outputs = len(cases.terms) + 1 + len(cases.directions)
    return Network.silent(len(cases.cues), n_outputs, rng)


def learn_mixer(lessons: Lessons, *, binary: bool) -> Network:
    """Minimise the weighted Poisson deviance, or the Bernoulli's."""
    return train(
        partial(untaught, lessons.cases),
        lessons,
        partial(_Slopes, binary=binary),
        partial(_loss, binary=binary),
        _MEMBERS,
        _MAX_STEPS,
    )


def half_deviances(values: np.ndarray, means: np.ndarray) -> np.ndarray:
    """Return half of each Poisson deviance, accurately also for huge counts."""
    gaps = (values - means) / means
    return means * ((1 + gaps) * np.log1p(np.maximum(gaps, -1 + 1e-15)) - gaps)


def _loss(lessons: Lessons, network: Network, binary: bool) -> float:
    means = means_of(network, lessons.cases) + 1e-100
    losses = half_deviances(lessons.values, means)
    if binary:
        losses += half_deviances(1 - lessons.values, np.maximum(1 - means, 1e-3))
    return float((lessons.importance * losses).mean())


class _Slopes:
    """The loss's slopes in the outputs, with each case in units of its largest term."""

    def __init__(self, lessons: Lessons, binary: bool) -> None:
        sizes = lessons.cases.terms.max(axis=0)
        self.cases, self.sizes = (
            lessons.cases,
            sizes.astype(np.float32) if binary else None,
        )
        self.terms = np.maximum(lessons.cases.terms / sizes, 1e-9).astype(np.float32)
        self.values = (lessons.values / sizes).astype(np.float32)
        self.importance = (lessons.importance * sizes).astype(np.float32)

    def __call__(self, outputs: np.ndarray) -> np.ndarray:
        cases, n_terms = self.cases, len(self.terms)
        (weights, penalties), bend = _shares(outputs, cases), _bend(outputs, cases)
        parts = weights * self.terms
        mixed = parts.sum(axis=0)
        means = mixed * np.exp(_MAX_LOG_FACTOR * bend)
        slope = self.importance * (means - self.values)
        if self.sizes is not None:
            slope /= np.maximum(1 - means * self.sizes, 0.02)
        on_logits = (parts / mixed - weights) * slope
        rate = outputs[n_terms]
        on_rate = -(on_logits * penalties).sum(axis=0) * ((rate > -4) & (rate < 2))
        on_directions = cases.directions * (slope * (1 - bend * bend))
        return np.concatenate([on_logits, on_rate[None], on_directions])
