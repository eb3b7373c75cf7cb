"""What follows from the size of the data: the widths, and the upper layers' prior.

docs/how_to/choose.rst states both rules.
"""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from .._input.series import Summary

# A forecast leans on each column's own past, and gains nothing from more factors.
USUAL_WIDTHS = 32, 16, 8
# Features do, but a fit's cost grows with the square of the width.
FEATURE_WIDTHS = 256, 32, 8
# What it takes to fill a bottom factor beyond the usual number:
_ROWS_PER_WIDE_FACTOR = 4
CELLS_PER_WIDE_FACTOR = 100  # that are not zero
_FACTORS_PER_COLUMN = 4
_MOST_LOADINGS = 2**23  # of such a layer: about 300 MB while the chain runs
# And to fill any factor of each layer:
_ROWS_PER_FACTOR = 1, 8, 16

# With fewer rows than this, too few counts would reach slow upper layers.
_LONG_SERIES = 1500
_MOST_HASTE = 20.0  # The stiffness then starts at 5, where a layer is hardly slower.


@dataclass(frozen=True)
class Size:
    """How much there is to learn from. A stream's has no end."""

    n_features: int
    n_rows: float = math.inf
    n_cells: float = math.inf  # that are not zero

    @classmethod
    def of(cls, summary: Summary) -> Size:
        """Return that of some rows."""
        return cls(len(summary.sums), summary.n_steps, summary.n_positive.sum())


def auto_widths(size: Size, *, for_features: bool) -> tuple[int, ...]:
    """Return three widths that the data can fill."""
    widths = USUAL_WIDTHS
    n_fillable = min(
        size.n_rows / _ROWS_PER_WIDE_FACTOR,
        size.n_cells / CELLS_PER_WIDE_FACTOR,
        size.n_features * _FACTORS_PER_COLUMN,
        _MOST_LOADINGS / size.n_features,
    )
    if for_features and n_fillable > USUAL_WIDTHS[0]:
        widths = int(min(n_fillable, FEATURE_WIDTHS[0])), *FEATURE_WIDTHS[1:]
    return tuple(
        max(int(min(width, size.n_rows / n_needed)), 1)
        for width, n_needed in zip(widths, _ROWS_PER_FACTOR, strict=True)
    )


def haste_for(n_rows: float) -> float:
    """Return `Priors.haste` for so many rows. A stiffness is a square of rows."""
    return float(np.clip((_LONG_SERIES / n_rows) ** 2, 1, _MOST_HASTE))
