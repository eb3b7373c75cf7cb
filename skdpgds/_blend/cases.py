"""The cells to estimate, as a network sees them."""

from __future__ import annotations

from dataclasses import dataclass, fields, replace

import numpy as np

from .._kernels import stride_of

ABSENT = 1e4  # the penalty of a term that a cell does not have
_BEYOND = 50.0


@dataclass(frozen=True)
class Cases:
    """Cells to estimate. Every array has the cells along its last axis."""

    terms: np.ndarray  # (n_terms, n), in double precision
    penalties: np.ndarray  # (n_terms, n): taken from the logits, at a learned rate
    directions: np.ndarray  # (n_directions, n)
    inputs: np.ndarray  # (n_inputs, n)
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
            worst=np.quantile(penalties, 0.999, axis=1, keepdims=True, method="higher"),
        )

    def applied(self, cases: Cases) -> Cases:
        """Keep the network from extrapolating; drop a term that fails as never before.

        Such a penalty outweighs any logit, even at the lowest rate that can be learned.
        """
        beyond = np.maximum(cases.penalties - self.worst - 1, 0)
        penalties = np.minimum(cases.penalties + _BEYOND * beyond, ABSENT)
        return replace(
            cases,
            inputs=cases.inputs.clip(self.lowest, self.highest),
            penalties=penalties,
        )


def squash(values: np.ndarray) -> np.ndarray:
    """Make an input: keep small values as they are, and all within 3 of zero."""
    return values / (1 + np.abs(values) / 3)
