"""The cells to estimate, as a network sees them."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, fields, replace
from typing import Any

import numpy as np

from .._kernels import stride_of
from .settings import SETTINGS

ABSENT = 1e4  # the penalty of a term that a cell does not have
REFERENCE = "medium_average"  # the term that every cell has, and others are set against


@dataclass(frozen=True)
class Layout:
    """The names of a network's terms, directions and inputs, in its own order."""

    terms: tuple[str, ...]
    directions: tuple[str, ...]
    inputs: tuple[str, ...]


@dataclass(frozen=True)
class Cases:
    """Cells to estimate. Every array has the cells along its last axis."""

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
        **parts: Mapping[str, np.ndarray],
    ) -> Cases:
        """Stack named arrays that broadcast to one shape, padded for the network.

        A trained network gives its `layout`, and is shown only the names in that.
        """
        layout = layout or Layout(**{f.name: (*parts[f.name],) for f in fields(Layout)})
        orders = vars(layout) | {"penalties": layout.terms, "scales": parts["scales"]}
        n_cases, stacked = int(np.prod(shape)), {}
        for kind, names in orders.items():
            dtype = np.float64 if kind in ("terms", "scales") else np.float32
            stacked[kind] = np.empty((len(names), stride_of(n_cases)), dtype)
            stacked[kind][:, n_cases:] = 1
            for out, name in zip(stacked[kind], names, strict=True):
                out[:n_cases].reshape(shape)[...] = parts[kind][name]
        return cls(layout=layout, **stacked)

    @classmethod
    def joined(cls, parts: list[Cases]) -> Cases:
        """Put cases one after another, and pad them."""
        n_cases = sum(part.terms.shape[1] for part in parts)
        joined = {}
        for kind, first in parts[0]._arrays().items():
            padding = np.ones((len(first), stride_of(n_cases) - n_cases), first.dtype)
            joined[kind] = np.hstack(
                [*(getattr(part, kind) for part in parts), padding]
            )
        return cls(layout=parts[0].layout, **joined)

    def _arrays(self) -> dict[str, np.ndarray]:
        return {kind: each for kind, each in vars(self).items() if kind != "layout"}

    def __getitem__(self, chosen: np.ndarray | slice) -> Cases:
        taken = {
            kind: each[:, chosen] if isinstance(chosen, slice) else each.take(chosen, 1)
            for kind, each in self._arrays().items()
        }
        return Cases(layout=self.layout, **taken)

    def term(self, name: str) -> np.ndarray:
        """Return a term's estimates."""
        return self.terms[self.layout.terms.index(name)]

    def penalty(self, name: str) -> np.ndarray:
        """Return a term's penalties, as a view."""
        return self.penalties[self.layout.terms.index(name)]

    def input(self, name: str) -> np.ndarray:
        """Return an input's values."""
        return self.inputs[self.layout.inputs.index(name)]


@dataclass(frozen=True)
class TrainingRange:
    """The range of the cases that a network has learned from."""

    lowest: np.ndarray  # (n_inputs, 1)
    highest: np.ndarray
    worst: np.ndarray  # (n_terms, 1): the largest penalty that was not rare

    @classmethod
    def of(cls, cases: Cases) -> TrainingRange:
        """Measure some cases."""
        some = slice(None, None, cases.inputs.shape[1] // 20_000 + 1)
        inputs, penalties = cases.inputs[:, some], cases.penalties[:, some]
        penalties = np.where(penalties < ABSENT, penalties, 0)
        return cls(
            lowest=inputs.min(axis=1, keepdims=True),
            highest=inputs.max(axis=1, keepdims=True),
            worst=np.quantile(
                penalties,
                1 - SETTINGS.rare_share,
                axis=1,
                keepdims=True,
                method="higher",
            ),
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
    below = np.abs(values)
    below /= 3
    below += 1
    return np.divide(values, below, out=below)


def named(prefix: str, names: Iterable[str], rows: Any) -> dict[str, np.ndarray]:
    """Name one input for each of some terms or directions."""
    return {f"{prefix}:{name}": row for name, row in zip(names, rows, strict=True)}
