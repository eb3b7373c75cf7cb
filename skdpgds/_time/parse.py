"""Any index or column becomes instants. Nothing outside this package parses a date."""

from __future__ import annotations

import datetime
import re
from typing import Any

import numpy as np

from .indexes import as_index, in_one_zone, is_dated, pandas
from .text import MONTH_FORMATS, Reading, plain_texts, read_by_format, read_standard

# Digits without a year of four, or with day and month in a doubtful order.
_UNCLEAR = r"^(?!.*\d{4}).*\d|^(?!\d{8}$)\d+$|(?<![\d/.:-])\d\d?( ?[-/. ] ?)\d\d?\1\d"
_MOMENTS = (datetime.date, np.datetime64)


def readings(
    values: Any, zone: str | None = None, by_day: bool = False
) -> list[Reading]:
    """Return the readings that fit most values, and at least half: none, one, or a few.

    `zone` and `by_day` say what becomes of differing offsets: see `in_one_zone`.
    """
    pd, index = pandas(), as_index(values)
    if is_dated(index):
        return [Reading(times=index)]
    if index.dtype.kind in "biufc" or not len(index):
        return []
    items = index.to_numpy(object)
    for kind, make in (
        (pd.Period, pd.PeriodIndex),
        (datetime.timedelta, pd.TimedeltaIndex),
        (_MOMENTS, lambda each: in_one_zone(each, zone, by_day)),
    ):
        fits = np.array([isinstance(item, kind) for item in items])
        if 2 * fits.sum() >= len(items):
            return [Reading(times=make(np.where(fits, items, None)).rename(index.name))]
    texts = plain_texts(items)
    # A sample spares a long index of names the work.
    if texts[:: len(texts) // 64 + 1].str.contains(r"\d").mean() < 0.5:
        return []
    found = read_standard(texts, zone, by_day) or read_by_format(texts, zone, by_day)
    fewest = min((each.times.isna().sum() for each in found), default=0)
    kept: list[Reading] = []
    for each in found:
        if each.times.isna().sum() == fewest and not any(
            each.times.equals(other.times) for other in kept
        ):
            kept.append(Reading(times=each.times.rename(index.name), form=each.form))
    return kept if 2 * fewest <= len(items) else []


def event_dates(values: Any, name: str = "times", by_day: bool = False) -> Any:
    """Read the dates of events, in any order, refusing what could mean two things.

    A year, a month or a quarter becomes a period, since it names no day.
    """
    pd, index = pandas(), as_index(values)
    if index.dtype.kind in "iuf" and not index.hasnans:
        if not ((index % 1 == 0) & (index >= 1) & (index <= 9999)).all():
            raise ValueError(
                f"Numbers in {name} are read as years, but these are not. Convert "
                "them with pandas.to_datetime(times, unit=...) or format=... first."
            )
        return pd.PeriodIndex.from_ordinals(index.astype(np.int64) - 1970, freq="Y")
    missing = index.isna() if is_dated(index) else index.isna() | index.isin([""])
    if missing.any():
        raise ValueError(
            f"{name} is missing in {missing.sum():,} of {len(index):,} rows: the "
            f"first is missing at row {missing.argmax()}. Date them or drop them."
        )
    if isinstance(index, pd.PeriodIndex | pd.DatetimeIndex):
        return index
    places, distinct = index.factorize()
    return _read_distinct(distinct, name, by_day)[places]


def _read_distinct(index: Any, name: str, by_day: bool) -> Any:
    for item in index:
        if not isinstance(item, (str, pandas().Period, *_MOMENTS)):
            raise ValueError(
                f"{name} holds {item!r} among its dates. Convert such values with "
                "pandas.to_datetime(..., unit=..., origin=...), or drop them."
            )
    texts = [item.strip() for item in index if isinstance(item, str)]
    if len(texts) == len(index) and all(re.fullmatch(r"\d{4}", t) for t in texts):
        return event_dates([int(text) for text in texts], name)
    found = readings(index, None, by_day)
    unread = index[found[0].times.isna()] if found else index
    # A date must read in one way only, and so must what the others' format leaves over.
    doubtful = [
        t for t in unread if isinstance(t, str) and re.search(_UNCLEAR, t.strip())
    ]
    if found[1:] or (found and found[0].form == "%b %y"):
        doubtful = [index[(found[0].times != found[-1].times).argmax()]]
    if doubtful:
        raise ValueError(
            f"The date {doubtful[0]!r} is ambiguous. Write YYYY-MM-DD, or parse the "
            "dates with pandas.to_datetime(times, format=...) first."
        )
    if len(unread):
        return _one_by_one(index, name, by_day)
    times, form = found[0].times, found[0].form
    if form in (*MONTH_FORMATS, "%G %V"):
        return times.to_period("M" if form in MONTH_FORMATS else "W")
    return times


def _one_by_one(index: Any, name: str, by_day: bool) -> Any:
    pairs = zip(index, plain_texts(index).str.upper(), strict=True)
    try:
        return in_one_zone([text or item for item, text in pairs], None, by_day)
    except (ValueError, TypeError) as error:
        bad = [
            each
            for each in index
            if isinstance(each, str) and not re.search(r"\d", each)
        ]
        cause = f"it holds {bad[0]!r}" if bad else error
        raise ValueError(
            f"{name} cannot be read as dates ({cause}). Drop such rows, or parse them "
            "with pandas.to_datetime first."
        ) from error
