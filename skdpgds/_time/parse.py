"""Any index or column becomes times. Nothing outside `_time` parses a date."""

from __future__ import annotations

import datetime
import re
from functools import partial
from typing import Any

import numpy as np

from .indexes import as_index, in_one_zone, is_dated, pandas
from .text import (
    MONTH_AND_SHORT_YEAR,
    MONTH_FORMATS,
    YEAR_AND_WEEK,
    Reading,
    looks_like_span,
    plain_texts,
    read_texts,
)

_AMBIGUOUS = (
    r"^(?!.*\d{4}).*\d"  # digits without a year of four
    r"|^(?!\d{8}$)\d+$"  # a bare number, unless it has a date's eight digits
    r"|(?<![\d/.:-])\d\d?( ?[-/. ] ?)\d\d?\1\d"  # day and month in either order
)
_DATE_TYPES = (datetime.date, np.datetime64)
_EPOCH_YEAR = 1970  # pandas numbers its periods from here.


def readings(
    values: Any, zone: str | None = None, *, by_day: bool = False
) -> list[Reading]:
    """Return the readings that fit most values, and at least half: none, one, or a few.

    `zone` and `by_day` say what becomes of differing offsets: see `in_one_zone`.
    """
    pd = pandas()
    index = as_index(values)
    if is_dated(index):
        return [Reading(times=index)]
    if index.dtype.kind in "biufc" or not len(index):
        return []
    items = index.to_numpy(object)
    for item_type, make_index in (
        (pd.Period, pd.PeriodIndex),
        (datetime.timedelta, pd.TimedeltaIndex),
        (_DATE_TYPES, partial(in_one_zone, zone=zone, by_day=by_day)),
    ):
        has_type = np.array([isinstance(item, item_type) for item in items])
        if has_type.mean() >= 0.5:
            times = make_index(np.where(has_type, items, None))
            return [Reading(times=times.rename(index.name))]
    return [
        Reading(times=reading.times.rename(index.name), form=reading.form)
        for reading in _most_complete(read_texts(items, zone=zone, by_day=by_day))
    ]


def _most_complete(candidates: list[Reading]) -> list[Reading]:
    """Keep the distinct readings that leave the least unread, and at most half."""
    fewest = min((reading.times.isna().sum() for reading in candidates), default=0)
    kept: list[Reading] = []
    for reading in candidates:
        n_unread = reading.times.isna().sum()
        if n_unread > fewest or 2 * n_unread > len(reading.times):
            continue
        if not any(reading.times.equals(other.times) for other in kept):
            kept.append(reading)
    return kept


def event_dates(values: Any, name: str = "times", by_day: bool = False) -> Any:
    """Read the dates of events, in any order, refusing what could mean two things.

    A year, a month or a quarter becomes a period, since it names no day.
    """
    pd = pandas()
    index = as_index(values)
    if index.dtype.kind in "iuf" and not index.hasnans:
        return _read_years(index, name)
    missing = index.isna()
    if not is_dated(index):
        missing = missing | index.isin([""])
    if missing.any():
        raise ValueError(
            f"{name} is missing in {missing.sum():,} of {len(index):,} rows: the "
            f"first is missing at row {missing.argmax()}. Date them or drop them."
        )
    if isinstance(index, pd.PeriodIndex | pd.DatetimeIndex):
        return index
    codes, distinct = index.factorize()
    return _read_distinct(distinct, name, by_day=by_day)[codes]


def _read_years(numbers: Any, name: str) -> Any:
    in_range = (numbers >= datetime.MINYEAR) & (numbers <= datetime.MAXYEAR)
    if not (in_range & (numbers % 1 == 0)).all():
        raise ValueError(
            f"Numbers in {name} are read as years, but these are not. Convert "
            "them with pandas.to_datetime(times, unit=...) or format=... first."
        )
    ordinals = numbers.astype(np.int64) - _EPOCH_YEAR
    return pandas().PeriodIndex.from_ordinals(ordinals, freq="Y")


def _read_distinct(index: Any, name: str, *, by_day: bool) -> Any:
    for item in index:
        if not isinstance(item, (str, pandas().Period, *_DATE_TYPES)):
            raise ValueError(
                f"{name} holds {item!r} among its dates. Convert such values with "
                "pandas.to_datetime(..., unit=..., origin=...), or drop them."
            )
    texts = [item.strip() for item in index if isinstance(item, str)]
    if len(texts) == len(index) and all(re.fullmatch(r"\d{4}", text) for text in texts):
        return event_dates([int(text) for text in texts], name)

    candidates = readings(index, by_day=by_day)
    unread = index[candidates[0].times.isna()] if candidates else index
    _refuse_spans(index, unread, name)
    ambiguous = _first_ambiguous(index, candidates, unread)
    if ambiguous is not None:
        raise ValueError(
            f"The date {ambiguous!r} is ambiguous. Write YYYY-MM-DD, or parse the "
            "dates with pandas.to_datetime(times, format=...) first."
        )
    if len(unread):
        return _read_one_by_one(index, name, by_day=by_day)
    reading = candidates[0]
    if reading.form in MONTH_FORMATS:
        return reading.times.to_period("M")
    if reading.form == YEAR_AND_WEEK:
        return reading.times.to_period("W")
    return reading.times


def _refuse_spans(index: Any, unread: Any, name: str) -> None:
    """Keep spans from pandas's loose parser, which takes an end for a UTC offset."""
    if not len(unread):
        return
    # If any value is left over, that parser is given all of them.
    for item, text in zip(index, plain_texts(index), strict=True):
        if looks_like_span(text):
            raise ValueError(
                f"{name} cannot be read at {unread[0]!r}. Since {item!r} looks like a "
                "span of dates, give every row its first day, as YYYY-MM-DD."
            )


def _first_ambiguous(index: Any, candidates: list[Reading], unread: Any) -> Any:
    """Return a value that reads in more than one way, or None."""
    forms = [reading.form for reading in candidates]
    if len(candidates) > 1 or forms == [MONTH_AND_SHORT_YEAR]:
        differs = candidates[0].times != candidates[-1].times
        return index[differs.argmax()]
    # What the others' format leaves over must be clear by itself.
    for item in unread:
        if isinstance(item, str) and re.search(_AMBIGUOUS, item.strip()):
            return item
    return None


def _read_one_by_one(index: Any, name: str, *, by_day: bool) -> Any:
    texts = plain_texts(index).str.upper()
    # An item that is not text has an empty one, and is passed on as it is.
    items = [text or item for item, text in zip(index, texts, strict=True)]
    try:
        return in_one_zone(items, zone=None, by_day=by_day)
    except (ValueError, TypeError) as error:
        strings = [item for item in index if isinstance(item, str)]
        without_digits = [text for text in strings if not re.search(r"\d", text)]
        cause = f"it holds {without_digits[0]!r}" if without_digits else error
        raise ValueError(
            f"{name} cannot be read as dates ({cause}). Drop such rows, or parse them "
            "with pandas.to_datetime first."
        ) from error
