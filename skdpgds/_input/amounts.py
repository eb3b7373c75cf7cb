"""Totals of amounts with both signs, such as sales and their refunds."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import sparse

from .._utils.warnings import warn

# Long sums in double precision err by less than this share of their terms' sizes.
_SUMMING_ERROR = 1e-13


def rounding_share(*, single_precision: bool) -> float:
    """Return how far rounding may move a total, as a share of its terms' sizes."""
    return float(np.finfo(np.float32).eps) if single_precision else _SUMMING_ERROR


def netted(totals: Any, errors: Any) -> Any:
    """Return the totals, with zero for each that lies within its rounding error.

    Both are dense, or both CSR. Whole numbers have None for their errors.
    """
    is_sparse = sparse.issparse(totals)
    values = totals.data if is_sparse else totals
    if np.isinf(values).any():
        raise ValueError("The values contain infinity. Mark unknown ones with NaN.")
    if errors is not None and values.size:
        if is_sparse:
            errors.sort_indices()  # so that each look-up is a binary search
            cells = totals.tocoo()
            errors = errors[cells.row, cells.col]
        values[np.abs(values) <= errors] = 0
    if is_sparse:
        totals.eliminate_zeros()
    return totals


@dataclass(frozen=True)
class NegativeCells:
    """How many totals are negative, and the first of them."""

    count: int
    value: float
    row: int
    column: int

    def warn(self, place: str, *, cure: str) -> None:
        """Warn of them, given the first one's place in the user's terms."""
        warn(
            f"{self.count:,} of the totals are negative, which the estimators refuse. "
            f"The first is {self.value:g}, for {place}. {cure}"
        )


def negative_cells(totals: Any) -> NegativeCells | None:
    """Find the negative totals of a dense or CSR matrix, if there are any."""
    values = totals.data if sparse.issparse(totals) else totals
    if not (values < 0).any():
        return None
    cells = sparse.coo_array(totals)
    negative = np.flatnonzero(cells.data < 0)
    first = negative[0]
    return NegativeCells(
        count=len(negative),
        value=float(cells.data[first]),
        row=int(cells.row[first]),
        column=int(cells.col[first]),
    )
