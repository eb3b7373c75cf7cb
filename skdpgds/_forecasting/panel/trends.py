"""What is popular now: each column's share of all sequences' latest occurrences.

A sequence's forecast must not depend on the others in the same call, so trends come
from the fit. A row is forecast with those that stood before it, which after the fit's
last period are that period's.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy import sparse
from scipy.stats import chi2_contingency

from ..._input.series import Series, Summary
from .item_statistics import PRIOR_OCCURRENCES
from .origins import Origins
from .visits import occurrences

_DRIFT_LEVEL = 0.001  # of the test for it
_RECENT_GAIN = 0.5
# These bound the size of a saved model, and leave room for the periods held out.
_MAX_CELLS = 2**16
_LEAST_PERIODS = 5
_MAX_PERIODS = 128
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
    last_fitted: int  # the last period that the model has seen

    @classmethod
    def of(cls, series: Series, period_of_row: np.ndarray) -> Trends:
        """Count, for each of the last periods, the rows up to it."""
        distinct, position = np.unique(period_of_row, return_inverse=True)
        periods = distinct[-n_trend_periods(series.n_features) :]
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
        latest = _updated(recent, discounted(1))
        return cls(periods, overall, recent, latest, last_fitted=int(periods[-1]))

    @classmethod
    def none(cls, n_features: int) -> Trends:
        """Return those of a Panel without a calendar."""
        shares = np.empty((0, n_features), np.float32)
        return cls(np.empty(0, np.int64), shares, shares, shares, last_fitted=0)

    def timing(self, origins: Origins, leads: np.ndarray) -> Timing:
        """Tell how the rows at some leads lie to these trends."""
        if origins.next_periods is None or not len(self.periods):
            zeros = np.zeros(len(origins), np.int64)
            return Timing(tables=zeros, gaps=zeros, is_later=zeros > 0)
        tables = np.searchsorted(self.periods, origins.next_periods)
        periods = origins.next_periods + leads - 1
        gaps = np.where(tables > 0, periods - self.periods[tables - 1], 0)
        return Timing(tables, gaps, is_later=periods > self.last_fitted)


@dataclass(frozen=True)
class Timing:
    """Every array is (n_origins,)."""

    tables: np.ndarray  # the newest trends that it may use, from one; or zero
    gaps: np.ndarray  # the periods from those to the row; or zero
    is_later: np.ndarray  # than all that the model has seen

    def __getitem__(self, part: slice) -> Timing:
        return Timing(self.tables[part], self.gaps[part], self.is_later[part])


def n_trend_periods(n_features: int) -> int:
    """Return for how many of the last periods a model keeps trends."""
    return min(max(_MAX_CELLS // n_features, _LEAST_PERIODS), _MAX_PERIODS)


def has_drifted(whole: Summary, earlier: Summary) -> bool:
    """Tell whether the later rows differ from the earlier by more than chance.

    If they do not, the calendar has nothing to teach, and would only add noise.
    """
    # Outcomes come in two families: a row is a visit or empty, and a cell has a column.
    tables = [
        np.array([_row_outcomes(earlier), _row_outcomes(whole)]),
        np.array([earlier.n_positive, whole.n_positive]),
    ]
    for table in tables:
        table[1] -= table[0]
        table = table[:, table.any(axis=0)]
        if table.any(axis=1).all() and chi2_contingency(table).pvalue < _DRIFT_LEVEL:
            return True
    return False


def _row_outcomes(summary: Summary) -> list[int]:
    return [(summary.fingerprints == 0).sum(), (summary.fingerprints > 0).sum()]


def _as_shares(counts: np.ndarray) -> np.ndarray:
    return (counts / counts.sum(axis=1, keepdims=True)).astype(np.float32)


def _updated(shares: np.ndarray, counts: np.ndarray) -> np.ndarray:
    """Correct shares by how far newer counts depart from them."""
    expected = shares * counts.sum(axis=1, keepdims=True)
    return _as_shares(shares * (counts + _PRIOR_COUNT) / (expected + _PRIOR_COUNT))
