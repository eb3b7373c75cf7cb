"""Notice rows that would mislead: stray dates, coarse dates and partial periods."""

from __future__ import annotations

from contextlib import suppress
from typing import Any

import numpy as np

from .._utils.warnings import warn
from .bins import Bins
from .indexes import pandas, wall_clock

_MIN_TIMES = 10  # before their spacing says anything
# Strays lie beyond a gap of at least so many periods, and are one in so many dates.
_MIN_EMPTY_PERIODS = 5
_DATES_PER_STRAY = 20
# A gap that is not most of the calendar must be as long as a mistyped month makes it,
# be so many times any gap among the other dates, and miss so many dates for each stray.
_MIN_EMPTY_DAYS = 28
_GAP_RATIO = 5
_MISSED_PER_STRAY = 50
# A period ends just before the next begins, so February spans only 27 whole days.
_DAYS_IN_SHORTEST_MONTH = 27
# A first or last period counts as covered while under one part in so many is missing.
_PARTS_OF_PERIOD = 20
# The last period is compared with at most so many before it.
_N_RECENT = 20
# A silent second half is no chance if nearly all of those had several visits in theirs,
# if the full number had one each, or if a shorter run had one in each last quarter.
# Chance meets each of these in about one log in fifty, at the worst.
_NEARLY_ALL = 0.9
_USUAL_VISITS = 4
_MIN_RUN = 5

_DROP_THE_ROW = "Drop that row, or give the share that was covered as exposure."


def check_cover(bins: Bins) -> None:
    """Warn of stray dates, of coarse ones, or of a partial first or last row."""
    with suppress(pandas().errors.OutOfBoundsDatetime):
        if _warn_of_strays(bins) or _warn_of_coarse_dates(bins):
            return
        for row in _partial_rows(bins):
            _warn_of_partial_row(bins.rows[row], cure=_DROP_THE_ROW)


def check_cover_of_log(
    bins: Bins,
    starts: Any,
    *,
    lags: np.ndarray | None,
    sequences: np.ndarray | None = None,
    shares_last_row: bool = True,
) -> None:
    """Do as `check_cover` does, for a log that `end` can cut.

    `starts` are the rows' local starts. For each time, `lags` lead on to its latest
    event, and `sequences` number its sequence. Sequences begin at any time, so of
    their rows only a shared last one is judged, and only if it is under half over.
    """
    with suppress(pandas().errors.OutOfBoundsDatetime):
        if _warn_of_strays(bins) or _warn_of_coarse_dates(bins):
            return
        last_row = len(bins.rows) - 1
        if last_row == 0 or not shares_last_row:
            return
        partial_rows = []
        if sequences is None and bins.end is None:
            partial_rows = _partial_rows(bins)
        if 0 in partial_rows:
            _warn_of_partial_row(bins.rows[0], cure=_DROP_THE_ROW)

        if bins.end is None:
            is_short = _stops_early(bins, lags, sequences)
        else:
            is_short = _is_cut_early(bins, lags)
        if is_short or last_row in partial_rows:
            period = starts[-1] if bins.freq.within_day else bins.rows[-1]
            cure = (
                "Forecasts would read that as a fall. Stop with a whole period, as "
                f"end={_just_before(starts[-1])!r} does."
            )
            _warn_of_partial_row(period, cure=cure)


def _warn_of_partial_row(period: Any, *, cure: str) -> None:
    warn(
        f"The dates cover only part of the period {period}, so its total is too low. "
        f"{cure}"
    )


def _just_before(start: Any) -> str:
    """Return the `end` that keeps all before a row's local start."""
    last_moment = start - np.timedelta64(1, "us")
    wall = wall_clock(start)
    return str(last_moment.date() if wall == wall.normalize() else last_moment)


def _warn_of_strays(bins: Bins) -> bool:
    """Look for a few dates far from all the others. Return whether there were any."""
    rows = bins.rows
    gap = _gap_before_strays(bins)
    if gap is None:
        return False
    before_gap, after_gap = gap
    warn(
        f"No date lies between {rows[before_gap]} and {rows[after_gap]}, so "
        f"{after_gap - before_gap - 1:,} of the {len(rows):,} periods are zero. Look "
        "for a mistyped or placeholder date."
    )
    return True


def _gap_before_strays(bins: Bins) -> tuple[int, int] | None:
    """Return the rows on either side of the widest gap that sets a few dates apart."""
    n_times = len(bins.row_of_time)
    times_per_row = np.bincount(bins.row_of_time)
    used_rows = np.flatnonzero(times_per_row)
    if n_times < _MIN_TIMES or len(used_rows) < 2:
        return None
    # These have an entry for each gap between two used rows.
    widths = np.diff(used_rows)
    n_early = np.cumsum(times_per_row[used_rows])[:-1]
    n_strays = np.minimum(n_early, n_times - n_early)
    are_few = n_strays <= max(n_times // _DATES_PER_STRAY, 1)
    usual_width = widths[~are_few].max(initial=1)

    suspects = np.flatnonzero(are_few & (widths > _MIN_EMPTY_PERIODS))
    for gap in suspects[np.argsort(-widths[suspects], kind="stable")]:
        before = used_rows[gap]
        after = used_rows[gap + 1]
        n_empty = widths[gap] - 1
        if 2 * n_empty > len(bins.rows):
            return before, after
        n_days = _day_of(bins.rows[after]) - _day_of(bins.rows[before + 1])
        if n_days < _MIN_EMPTY_DAYS or n_empty < _GAP_RATIO * usual_width:
            break
        # A log that peters out has few dates next to the gap, and one that stops, many.
        if n_strays[gap] == n_early[gap]:
            n_missed = times_per_row[after:][:n_empty].sum()
        else:
            n_missed = times_per_row[: before + 1][-n_empty:].sum()
        if n_missed >= _MISSED_PER_STRAY * n_strays[gap]:
            return before, after
    return None


def _day_of(period: Any) -> int:
    """Return the number of a period's first day, in any century."""
    return period.asfreq("D", how="start").ordinal


def _warn_of_coarse_dates(bins: Bins) -> bool:
    """Look for dates that are coarser than the rows. Return whether they are."""
    times = bins.distinct
    if hasattr(times, "to_timestamp") or len(times) < 3 or len(bins.rows) < 2:
        return False
    if not (times == times.normalize()).all():
        return False
    n_days = _length(bins.rows[0]).days
    if times.is_month_start.all() or times.is_month_end.all():
        unit = "months"
        are_coarse = n_days < _DAYS_IN_SHORTEST_MONTH
    else:
        unit = "days"
        are_coarse = bins.freq.within_day and n_days < 1
    if are_coarse:
        warn(
            f"The dates name whole {unit}, which freq='{bins.freq}' cuts into parts. "
            "Each total lands in one part, and the others are zero. Use a coarser freq."
        )
    return are_coarse


def _length(period: Any) -> Any:
    return period.end_time - period.start_time


def _dates(bins: Bins) -> Any:
    """Return the distinct times, with each period as its start."""
    times = bins.distinct
    return times.to_timestamp() if hasattr(times, "to_timestamp") else times


def _partial_rows(bins: Bins) -> list[int]:
    """Return the first and last rows, where more is unseen than any gap explains."""
    rows = bins.rows
    if len(bins.distinct) < _MIN_TIMES or len(rows) < 2:
        return []
    times = _dates(bins).sort_values()
    longest_gap = (times[1:] - times[:-1]).max()
    tolerance = max(longest_gap, _length(rows[0]) / _PARTS_OF_PERIOD)
    unseen_in_row = {
        0: times[0] - rows[0].start_time,
        len(rows) - 1: rows[-1].end_time - times[-1],
    }
    return [row for row, unseen in unseen_in_row.items() if unseen >= tolerance]


def _time_into_row(bins: Bins, lags: np.ndarray | None, chosen: Any) -> np.ndarray:
    """Return how long after the start of its row each chosen time's last event came."""
    times = _dates(bins).to_numpy()[bins.codes[chosen]]
    if lags is not None:
        times = times + lags[chosen]
    return times - bins.rows.start_time.to_numpy()[bins.row_of_time[chosen]]


def _is_cut_early(bins: Bins, lags: np.ndarray | None) -> bool:
    """Tell whether `end` falls in the first half of a row, where that loses events."""
    last = bins.rows[-1]
    elapsed = bins.end - last.start_time
    # An end at 11:59:59 is meant to keep half a day.
    if 2 * (elapsed + np.timedelta64(1, "s")) >= _length(last):
        return False
    # Totals that are dated by their period's start lose nothing.
    into_row = _time_into_row(bins, lags, chosen=slice(None))
    return bool((into_row > elapsed.to_numpy()).any())


def _stops_early(
    bins: Bins, lags: np.ndarray | None, sequences: np.ndarray | None
) -> bool:
    """Tell whether the last row is silent in its second half, as the others are not."""
    used_rows = np.flatnonzero(np.bincount(bins.row_of_time))
    recent_rows = used_rows[-_N_RECENT - 1 :]
    chosen = np.flatnonzero(bins.row_of_time >= recent_rows[0])
    rows = bins.row_of_time[chosen]
    into_row = _time_into_row(bins, lags, chosen)
    reach = into_row + _resolution(bins, into_row)
    half = (_length(bins.rows[-1]) / 2).to_numpy()
    is_late = reach >= half
    if is_late[rows == recent_rows[-1]].any():
        return False

    earlier_rows = recent_rows[:-1]
    in_last_quarter = reach >= half + half / 2
    runs_to_the_end = np.isin(earlier_rows, rows[in_last_quarter]).all()
    if runs_to_the_end and len(earlier_rows) >= _MIN_RUN:
        return True

    # A visit is a sequence at one time, so that a basket's many lines count once.
    visits = {"row": rows[is_late], "time": into_row[is_late]}
    if sequences is not None:
        visits["sequence"] = sequences[chosen][is_late]
    late_rows = pandas().DataFrame(visits).drop_duplicates()["row"]
    n_visits = np.bincount(late_rows, minlength=len(bins.rows))[earlier_rows]
    if len(earlier_rows) == _N_RECENT and n_visits.all():
        return True
    is_usual = np.mean(n_visits > 0) >= _NEARLY_ALL
    return bool(is_usual and n_visits.mean() >= _USUAL_VISITS)


def _resolution(bins: Bins, into_row: np.ndarray) -> np.timedelta64:
    """Return how long a time lasts: a date covers its day, or more if all are apart."""
    starts_at_midnight = not bins.freq.within_day
    if starts_at_midnight and not (into_row % np.timedelta64(1, "D")).any():
        return np.diff(np.unique(_dates(bins).to_numpy())).min()
    for unit in ("h", "m", "s"):
        step = np.timedelta64(1, unit)
        if not (into_row % step).any():
            return step
    return np.timedelta64(0, "s")
