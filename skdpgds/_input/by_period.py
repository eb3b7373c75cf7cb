"""A Panel's rows with one sample for each period, for TimeSeriesSplit to cut."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from .selection import first_axis, positions_selected
from .sequences import Prefixes, bounds_of, rows_of_prefixes
from .snapshots import History


@dataclass(frozen=True, repr=False, eq=False)
class PanelByPeriod:
    """A stretch of a Panel's periods, as `Panel.by_period` describes."""

    _panel: Any  # a Panel, with all its periods
    _stretch: range  # of positions on its calendar

    @property
    def shape(self) -> tuple[int, int]:
        """The numbers of periods and of columns."""
        return len(self), self._panel.shape[1]

    @property
    def periods(self) -> Any:
        """Each sample's time, as in the Panel's `times`."""
        times = self._history.calendar.times
        return times[self._stretch.start : self._stretch.stop].copy()

    def __len__(self) -> int:
        return len(self._stretch)

    def __getitem__(self, key: Any) -> PanelByPeriod:
        key = first_axis(
            key, "Only periods can be selected. Select columns of panel.X."
        )
        refusal = (
            "Periods are selected by positions, a slice or a mask. To cut at a date, "
            "use panel.until(date)."
        )
        try:
            chosen = positions_selected(key, len(self), refusal)
        except TypeError as error:  # The ends of a slice are dates.
            raise TypeError(refusal) from error
        if not len(chosen):
            raise ValueError(
                f"No period was selected. Select at least one of the {len(self):,}."
            )
        breaks = np.flatnonzero(np.diff(chosen) != 1)
        if len(breaks):
            raise ValueError(
                f"Periods must be consecutive and oldest first, but position "
                f"{chosen[breaks[0] + 1]} follows {chosen[breaks[0]]}. Use "
                "cv=TimeSeriesSplit(...), or train_test_split(..., shuffle=False). To "
                "split by sequence, pass the Panel itself."
            )
        return replace(self, _stretch=self._stretch[chosen[0] : chosen[-1] + 1])

    def __array__(self, *_: Any, **__: Any) -> np.ndarray:
        raise TypeError(
            "panel.by_period() is not a matrix, and only DPGDSRegressor and "
            "DPGDSTransformer read it. For other estimators, make features of "
            "panel.until(date) or of panel.snapshots(dates)."
        )

    def __repr__(self) -> str:
        noun = "period" if len(self) == 1 else "periods"
        first, last = self.periods[[0, -1]]
        return f"<Panel by period: {len(self):,} {noun}, from {first} to {last}>"

    def __reduce__(self) -> tuple[Any, ...]:
        # What is cached holds pandas objects, and is soon found again.
        return type(self), (self._panel, self._stretch)

    @cached_property
    def _history(self) -> History:
        return self._panel._history()

    @cached_property
    def _prefixes(self) -> Prefixes:
        return self._history.first_periods(self._stretch.stop)

    def _so_far(self) -> Any:
        """Return the Panel as it stood at the stretch's end."""
        return self._panel._cut_to(self._prefixes, self._history)

    def _in_stretch(self) -> np.ndarray:
        """Mark the rows of `_so_far` that lie in the stretch."""
        rows, _ = rows_of_prefixes(self._history.bounds, self._prefixes)
        return self._history.calendar.period_of_row[rows] >= self._stretch.start

    def _alone(self) -> Any:
        """Return the stretch's own rows, without the earlier ones."""
        so_far = self._so_far()
        if not self._stretch.start:
            return so_far
        in_stretch = self._in_stretch()
        starts = bounds_of(so_far.lengths)[:-1]
        lengths = np.add.reduceat(in_stretch, starts, dtype=np.int64)
        present = np.flatnonzero(lengths)
        return so_far._of_rows(np.flatnonzero(in_stretch), present, lengths[present])


def so_far(X: Any) -> Any:
    """Return a stretch of periods as the Panel up to its end, and other X as it is."""
    return X._so_far() if isinstance(X, PanelByPeriod) else X


def to_learn_from(X: Any) -> Any:
    """Return a stretch of periods as a Panel of its rows, and other X as it is."""
    return X._alone() if isinstance(X, PanelByPeriod) else X


def judged_rows(X: Any) -> np.ndarray | None:
    """Mark the rows of `so_far(X)` to score, if X is a stretch of periods."""
    return X._in_stretch() if isinstance(X, PanelByPeriod) else None


def refuse_beside_periods(X: Any, values: Any, name: str) -> None:
    """Refuse a target or weights, which a split would cut by period."""
    if values is not None and isinstance(X, PanelByPeriod):
        raise ValueError(
            f"{name} was given beside panel.by_period(), whose samples are periods and "
            f"not sequences. Leave {name} out: the later rows are the target. For "
            "labels of sequences at some dates, use panel.snapshots(y.index)."
        )
