"""Which rows a Panel's sequences had at some times. No step goes by sequence."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from operator import itemgetter
from typing import Any, NamedTuple

import narwhals.stable.v2 as nw
import numpy as np

from .._time.calendar import Calendar
from .._time.indexes import as_index, pandas
from .._utils.memory import require_memory
from .frames import is_frame, is_pandas
from .ids import items_of, label_array, object_array, positions_in
from .sequences import Prefixes, sequence_of_row

FEWER_SNAPSHOTS = "Ask for fewer dates, or for fewer sequences at a time."
_BYTES_PER_PAIR = 160.0  # its tuple, and its entries in a few arrays


@dataclass(frozen=True)
class History:
    """A Panel's sequences on their calendar."""

    ids: np.ndarray
    bounds: np.ndarray
    calendar: Calendar
    # If each sequence ends with its last event, the rows that hold one.
    event_rows: np.ndarray | None

    def lengths(self, sequences: np.ndarray, n_periods: Any) -> np.ndarray:
        """Count the rows that sequences had once so many periods had ended."""
        starts = self.bounds[sequences]
        stops = np.searchsorted(self._row_keys, self._key(sequences, n_periods))
        if self.event_rows is None:
            return stops - starts
        # Empty rows at the end would be there only because a later event came.
        event_stops = np.append(0, self.event_rows + 1)
        trimmed = event_stops[np.searchsorted(self.event_rows, stops)]
        was_cut = (starts < stops) & (stops < self.bounds[sequences + 1])
        return np.where(was_cut, np.maximum(trimmed, starts + 1), stops) - starts

    def first_periods(self, n_periods: int) -> Prefixes:
        """Return the rows of every sequence that had begun within so many periods."""
        lengths = self.lengths(np.arange(len(self.ids)), n_periods)
        begun = np.flatnonzero(lengths)
        return Prefixes(begun, lengths[begun])

    def n_ended(self, times: Any) -> np.ndarray:
        """Count the periods that had ended by each time, which must be at least one."""
        n_periods = self.calendar.n_ended(times)
        if not n_periods.all():
            raise ValueError(
                f"{times[n_periods.argmin()]} lies before the end of the Panel's first "
                f"period, so no sequence had begun. Give {self.calendar.first_end()} "
                "or later."
            )
        return n_periods

    @cached_property
    def _row_keys(self) -> np.ndarray:
        return self._key(sequence_of_row(self.bounds), self.calendar.period_of_row)

    def _key(self, sequences: np.ndarray, periods: Any) -> np.ndarray:
        """Return numbers that rise by sequence and then by period, as the rows do."""
        return sequences.astype(np.int64) * len(self.calendar.times) + periods


class Snapshots(NamedTuple):
    """Each snapshot's label, and its rows."""

    ids: np.ndarray
    prefixes: Prefixes


def is_one_time(when: Any) -> bool:
    """Tell a single date or number from a collection."""
    return isinstance(when, str) or not np.iterable(when)


def read_snapshots(when: Any, history: History) -> Snapshots:
    """Read pairs of id and time, or times at which to take every sequence."""
    if is_one_time(when):
        when = [when]
    elif not hasattr(when, "shape"):
        when = list(when)
    if not len(when):
        raise ValueError("when is empty. Give dates, or pairs of an id and a date.")
    pairs = _as_pairs(when)
    return _at_times(when, history) if pairs is None else _of_pairs(pairs, history)


def source_ids(snapshot_ids: np.ndarray) -> np.ndarray:
    """Return the ids that some snapshots were taken of."""
    id_places = 0 if len(snapshot_ids[0]) == 2 else slice(-1)
    return label_array(list(map(itemgetter(id_places), snapshot_ids)))


def longest_snapshots(sources: np.ndarray, lengths: np.ndarray) -> np.ndarray:
    """Return the position of each source's longest snapshot, which holds its others."""
    order = np.lexsort((lengths, sources))
    is_last_of_source = np.append(np.diff(sources[order]) != 0, True)
    return order[is_last_of_source]


def _as_pairs(when: Any) -> Any:
    """Return a MultiIndex whose last level is the time, or None for mere times."""
    if is_pandas(when):
        pairs = pandas().MultiIndex.from_frame(when)
    elif is_frame(when):
        columns = nw.from_native(when, eager_only=True).iter_columns()
        levels = [as_index(column.to_native()) for column in columns]
        pairs = pandas().MultiIndex.from_arrays(levels)
    elif getattr(when, "nlevels", 1) > 1:
        pairs = when
    elif isinstance(next(iter(when)), tuple | list | np.ndarray):
        pairs = _index_of_rows(when)
    else:
        return None
    if pairs.nlevels < 2 or any(np.any(codes < 0) for codes in pairs.codes):
        raise _not_pairs()
    return pairs.remove_unused_levels()


def _index_of_rows(rows: Any) -> Any:
    try:
        places = list(zip(*rows, strict=True))
    except (TypeError, ValueError) as error:
        raise _not_pairs() from error
    pd = pandas()
    levels = [pd.Index(list(place), tupleize_cols=False) for place in places]
    return pd.MultiIndex.from_arrays(levels)


def _not_pairs() -> ValueError:
    return ValueError(
        "Some entries of when lack an id or a date. Give both in each, or a plain list "
        "of dates."
    )


def _of_pairs(pairs: Any, history: History) -> Snapshots:
    labels = pairs.droplevel(-1).to_flat_index()
    sequences = _positions_of(labels, history.ids)
    times = history.calendar.read(pairs.levels[-1])
    n_periods = history.n_ended(times)[pairs.codes[-1]]
    lengths = history.lengths(sequences, n_periods)
    ids = np.array(pairs.to_flat_index(), object)
    if not lengths.all():
        pair = lengths.argmin()
        first_row = history.bounds[sequences[pair]]
        start = history.calendar.times[history.calendar.period_of_row[first_row]]
        raise ValueError(
            f"In {np.sum(lengths == 0):,} of the pairs, the sequence had not begun by "
            f"the date. The first is {ids[pair]}, whose first period, {start}, had not "
            "ended. Leave them out: panel.snapshots(dates).ids lists those that had."
        )
    return Snapshots(ids, Prefixes(sequences, lengths))


def _positions_of(labels: Any, ids: np.ndarray) -> np.ndarray:
    """Look for labels in pandas's own way, and for any others by their spelling."""
    known = pandas().Index(ids, tupleize_cols=False)
    positions = np.full(len(labels), -1)
    if known.is_unique and known.dtype.kind == labels.dtype.kind:
        positions = known.get_indexer(labels)
    is_unknown = positions < 0
    if is_unknown.any():
        positions[is_unknown] = positions_in(ids, np.asarray(labels[is_unknown]))
    unknown = labels[positions < 0].unique()
    if len(unknown):
        raise ValueError(
            f"{len(unknown):,} of the ids in when are not in the Panel, first "
            f"{unknown[:1].tolist()[0]!r}. Its ids are such as {items_of(ids[:3])}. "
            "Leave the others out. In each pair, give the id first and the date last."
        )
    return positions


def _at_times(when: Any, history: History) -> Snapshots:
    """Take every sequence that had begun, in order of time and then of id."""
    times = history.calendar.read(when)
    # A text is labelled by what it was read as, and anything else as it came.
    labels = object_array(items_of(when) if isinstance(when, np.ndarray) else [*when])
    if any(isinstance(label, str) for label in labels):
        labels = object_array(list(times))
    _, in_order = np.unique(getattr(times, "asi8", times), return_index=True)
    n_periods = history.n_ended(times)[in_order]

    by_id = _sorting(history.ids)
    first_periods = history.calendar.period_of_row[history.bounds[by_id]]
    n_pairs = np.searchsorted(np.sort(first_periods), n_periods).sum()
    n_candidates = len(n_periods) * len(by_id)
    require_memory(_BYTES_PER_PAIR * n_pairs + n_candidates, FEWER_SNAPSHOTS)
    time_of_pair, rank_of_pair = np.nonzero(first_periods < n_periods[:, None])
    sequences = by_id[rank_of_pair]
    lengths = history.lengths(sequences, n_periods[time_of_pair])
    pairs = zip(
        items_of(history.ids[sequences]), labels[in_order][time_of_pair], strict=True
    )
    return Snapshots(object_array(list(pairs)), Prefixes(sequences, lengths))


def _sorting(ids: np.ndarray) -> np.ndarray:
    """Return the order of the ids. Those that cannot be compared stay as they are."""
    try:
        return np.argsort(ids, kind="stable")
    except TypeError:
        return np.arange(len(ids))
