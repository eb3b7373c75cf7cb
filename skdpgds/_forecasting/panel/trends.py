"""What is popular now: each column's share of all sequences' latest occurrences.

A sequence's forecast must not depend on the others in the same call, so trends come from
the fit. They hold for rows after its last period. Earlier rows have none.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from ..._input.series import Series
from .item_statistics import PRIOR_OCCURRENCES
from .origins import Origins
from .visits import occurrences

_RECENT_GAIN = 0.5
# A column is taken to have had, and been expected to have, so many occurrences more. So
# a rare one's trend is shrunk to none.
_PRIOR_COUNT = 2.0


@dataclass(frozen=True)
class Trends:
    """Each column's share as it stood after some periods, in rising order."""

    periods: np.ndarray  # (n_periods,)
    overall: np.ndarray  # (n_periods, n_features), as are the next two
    recent: np.ndarray
    latest: np.ndarray  # in that period alone

    @classmethod
    def of(
        cls, series: Series, period_of_row: np.ndarray, periods: np.ndarray
    ) -> Trends:
        """Count, for each of some periods, the rows up to it."""
        distinct, position = np.unique(period_of_row, return_inverse=True)
        counts = sparse.csr_array((len(distinct), series.n_features), dtype=np.float32)
        for start, stop in series.sparse_pieces():
            ones = np.ones(stop - start, np.float32)
            in_period = position[start:stop], np.arange(stop - start)
            adder = sparse.csr_array((ones, in_period), (len(distinct), stop - start))
            counts += adder @ occurrences(series.rows(start, stop))

        ages = periods[:, None] - distinct
        is_known = ages >= 0

        def discounted(gain: float) -> np.ndarray:
            return (is_known * (1 - gain) ** np.abs(ages)) @ counts

        overall = _as_shares(discounted(0) + PRIOR_OCCURRENCES)
        recent = _updated(overall, discounted(_RECENT_GAIN))
        return cls(periods, overall, recent, latest=_updated(recent, discounted(1)))

    @classmethod
    def none(cls, n_features: int) -> Trends:
        """Return those of a Panel without a calendar."""
        shares = np.empty((0, n_features), np.float32)
        return cls(np.empty(0, np.int64), shares, shares, shares)

    def last(self) -> Trends:
        """Return only the newest, which is all that later rows need."""
        return Trends(
            periods=self.periods[-1:].copy(),
            overall=self.overall[-1:].copy(),
            recent=self.recent[-1:].copy(),
            latest=self.latest[-1:].copy(),
        )

    def known_at(self, origins: Origins, lead: np.ndarray | int) -> np.ndarray:
        """Return which trends each origin may use for the row at a lead, or -1."""
        if origins.next_periods is None or not len(self.periods):
            return np.full(len(origins), -1)
        newest = np.searchsorted(self.periods, origins.next_periods) - 1
        is_later = origins.next_periods + lead - 1 > self.periods[0]
        return np.where(is_later, np.maximum(newest, 0), -1)


def _as_shares(counts: np.ndarray) -> np.ndarray:
    return (counts / counts.sum(axis=1, keepdims=True)).astype(np.float32)


def _updated(shares: np.ndarray, counts: np.ndarray) -> np.ndarray:
    """Correct shares by how far newer counts depart from them."""
    expected = shares * counts.sum(axis=1, keepdims=True)
    return _as_shares(shares * (counts + _PRIOR_COUNT) / (expected + _PRIOR_COUNT))
