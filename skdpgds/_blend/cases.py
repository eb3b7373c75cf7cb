"""The cells to estimate, as a network sees them.

A case is one cell. Its *terms* are rival estimates of it, which the network averages.
Its *directions* are changes in the log, such as a recent growth, along which the
network may bend that average. Its *inputs* are what the network reads to decide both.
"""

from __future__ import annotations

from collections.abc import Collection, Iterable, Mapping
from dataclasses import dataclass, replace

import numpy as np

from .._kernels import stride_of
from .settings import SETTINGS

ABSENT = 1e4  # the penalty of a term that a cell does not have
REFERENCE = "medium_average"  # the term that every cell has, and others are set against
# The variance of a Poisson count's root. Adding as much first steadies small counts.
ROOT_VARIANCE = 0.25
_MAX_INPUT = 3
_MAX_CASES_MEASURED = 20_000


@dataclass(frozen=True)
class Layout:
    """The names of a network's terms, directions and inputs, in its own order."""

    terms: tuple[str, ...]
    directions: tuple[str, ...]
    inputs: tuple[str, ...]


@dataclass(frozen=True)
class Cases:
    """Cells to estimate. Every array has the cells along its last axis.

    `of` and `joined` pad that axis with ones, to a length that the kernels accept.
    """

    layout: Layout
    terms: np.ndarray  # (n_terms, n), in double precision
    penalties: np.ndarray  # (n_terms, n): taken from the logits, at a learned rate
    directions: np.ndarray  # (n_directions, n)
    inputs: np.ndarray  # (n_inputs, n)
    scales: np.ndarray  # (n_scales, n): what a spread may be proportional to

    @classmethod
    def of(
        cls,
        shape: tuple[int, ...],
        layout: Layout | None = None,
        *,
        terms: Mapping[str, np.ndarray],
        penalties: Mapping[str, np.ndarray],
        directions: Mapping[str, np.ndarray],
        inputs: Mapping[str, np.ndarray],
        scales: Mapping[str, np.ndarray],
    ) -> Cases:
        """Stack named arrays that broadcast to one shape, padded for the network.

        A trained network gives its `layout`, and is shown only the names in that.
        """
        if layout is None:
            layout = Layout(
                terms=tuple(terms), directions=tuple(directions), inputs=tuple(inputs)
            )
        return cls(
            layout=layout,
            terms=_stacked(terms, layout.terms, shape, np.float64),
            penalties=_stacked(penalties, layout.terms, shape, np.float32),
            directions=_stacked(directions, layout.directions, shape, np.float32),
            inputs=_stacked(inputs, layout.inputs, shape, np.float32),
            scales=_stacked(scales, scales, shape, np.float64),
        )

    @classmethod
    def joined(cls, parts: list[Cases]) -> Cases:
        """Put cases one after another, and pad them."""
        return cls(
            layout=parts[0].layout,
            terms=_joined([part.terms for part in parts]),
            penalties=_joined([part.penalties for part in parts]),
            directions=_joined([part.directions for part in parts]),
            inputs=_joined([part.inputs for part in parts]),
            scales=_joined([part.scales for part in parts]),
        )

    def __getitem__(self, chosen: np.ndarray | slice) -> Cases:
        def select(array: np.ndarray) -> np.ndarray:
            if isinstance(chosen, slice):
                return array[:, chosen]
            return array.take(chosen, axis=1)

        return Cases(
            layout=self.layout,
            terms=select(self.terms),
            penalties=select(self.penalties),
            directions=select(self.directions),
            inputs=select(self.inputs),
            scales=select(self.scales),
        )

    def term(self, name: str) -> np.ndarray:
        """Return a term's estimates."""
        return self.terms[self.layout.terms.index(name)]

    def penalty(self, name: str) -> np.ndarray:
        """Return a term's penalties, as a view."""
        return self.penalties[self.layout.terms.index(name)]

    def input(self, name: str) -> np.ndarray:
        """Return an input's values."""
        return self.inputs[self.layout.inputs.index(name)]


def _stacked(
    arrays: Mapping[str, np.ndarray],
    names: Collection[str],
    shape: tuple[int, ...],
    dtype: type,
) -> np.ndarray:
    """Return one padded row for each name: its array, broadcast and flattened."""
    n_cases = int(np.prod(shape))
    stacked: np.ndarray = np.empty((len(names), stride_of(n_cases)), dtype)
    stacked[:, n_cases:] = 1
    for row, name in zip(stacked, names, strict=True):
        row[:n_cases].reshape(shape)[...] = arrays[name]
    return stacked


def _joined(arrays: list[np.ndarray]) -> np.ndarray:
    """Put arrays side by side, and pad their rows."""
    first = arrays[0]
    n_cases = sum(array.shape[1] for array in arrays)
    padding = np.ones((len(first), stride_of(n_cases) - n_cases), first.dtype)
    return np.hstack([*arrays, padding])


@dataclass(frozen=True)
class TrainingRange:
    """The range of the cases that a network has learned from."""

    lowest: np.ndarray  # (n_inputs, 1)
    highest: np.ndarray  # (n_inputs, 1)
    worst: np.ndarray  # (n_terms, 1): the largest penalty that was not rare

    @classmethod
    def of(cls, cases: Cases) -> TrainingRange:
        """Measure an evenly spaced sample of the cases."""
        spacing = cases.inputs.shape[1] // _MAX_CASES_MEASURED + 1
        sample = cases[::spacing]
        penalties = np.where(sample.penalties < ABSENT, sample.penalties, 0)
        level = 1 - SETTINGS.rare_share
        return cls(
            lowest=sample.inputs.min(axis=1, keepdims=True),
            highest=sample.inputs.max(axis=1, keepdims=True),
            worst=np.quantile(penalties, level, axis=1, keepdims=True, method="higher"),
        )

    def applied(self, cases: Cases) -> Cases:
        """Keep the network from extrapolating, and drop a term that fails anew."""
        beyond = np.maximum(cases.penalties - self.worst - SETTINGS.penalty_slack, 0)
        penalties = np.minimum(
            cases.penalties + SETTINGS.novel_penalty * beyond, ABSENT
        )
        return replace(
            cases,
            inputs=cases.inputs.clip(self.lowest, self.highest),
            penalties=penalties,
        )


def squash(values: np.ndarray) -> np.ndarray:
    """Make an input: keep small values as they are, and all within 3 of zero."""
    # This is values / (1 + |values| / 3), with one temporary array.
    divisor = np.abs(values)
    divisor /= _MAX_INPUT
    divisor += 1
    return np.divide(values, divisor, out=divisor)


def stabilised_root(values: np.ndarray, unit: float) -> np.ndarray:
    """Return roots that Poisson noise moves about as much at any level."""
    return np.sqrt(values / unit + ROOT_VARIANCE)


def named(
    prefix: str, names: Iterable[str], rows: Iterable[np.ndarray]
) -> dict[str, np.ndarray]:
    """Name one input for each of some terms or directions."""
    return {f"{prefix}:{name}": row for name, row in zip(names, rows, strict=True)}
