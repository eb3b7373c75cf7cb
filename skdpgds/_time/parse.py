"""Dates in any type or spelling become a pandas index. Nothing else parses one."""

from __future__ import annotations

import datetime
import re
from collections.abc import Callable
from typing import Any

import numpy as np

from .indexes import as_index, is_dated, pandas

_CLOCK = r"(?:[ T,]+\d{1,2}(?::\d\d(?::\d\d(?:\.\d+)?)?)?(?: ?[AaPp][Mm])?)?"
_OFFSET = r" ?(?:Z|UTC|[+-]\d\d(?::?\d\d)?)"
_MONTH = r"(?:jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*"
_GAP = r" ?[-/. ] ?"
_DAY_AND_MONTH = rf"(\d{{1,2}}){_GAP}(\d{{1,2}}){_GAP}(\d{{4}}|\d\d)"
_ANYWHERE = re.compile(rf"(?<![\d/.:-]){_DAY_AND_MONTH}(?![\d:])")
_MOMENTS = (datetime.date, np.datetime64)


def readings(index: Any, zone: str | None = None) -> list[Any]:
    """Return every way in which an index reads as dates: none, one, or a few.

    Entries that are not dates, among a majority that are, become NaT. Dates with
    differing offsets are placed in `zone`, if one is known.
    """
    pd = pandas()
    if is_dated(index):
        return [index]
    if index.dtype.kind in "biufc" or not len(index):
        return []
    items = index.to_numpy(object)
    for kind, make in (
        (pd.Period, pd.PeriodIndex),
        (datetime.timedelta, pd.TimedeltaIndex),
        (_MOMENTS, lambda each: _moments(each, zone)),
    ):
        fits = np.array([isinstance(item, kind) for item in items])
        if 2 * fits.sum() >= len(items):
            return [make(np.where(fits, items, None)).rename(index.name)]
    texts = pd.Series([i.strip() if isinstance(i, str) else "" for i in items])
    for pattern, read in _SPELLINGS:
        # A sample spares a long index of names most of the patterns' work.
        sample = texts[:: len(texts) // 64 + 1]
        if sample.str.fullmatch(pattern, case=False).mean() >= 0.5:
            matching = texts.where(texts.str.fullmatch(pattern, case=False))
            found = [each.rename(index.name) for each in read(matching, zone)]
            fewest = min(each.isna().sum() for each in found)
            found = [each for each in found if each.isna().sum() == fewest]
            if 2 * fewest <= len(items):
                return [found[0], *(e for e in found[1:] if not e.equals(found[0]))]
    return []


def _moments(items: Any, zone: str | None) -> Any:
    """Read date objects, whose offsets may differ as the clocks change."""
    pd = pandas()
    stamps = [pd.Timestamp(item) for item in items]
    known = [stamp for stamp in stamps if stamp is not pd.NaT]
    if len({str(stamp.tzinfo) for stamp in known}) <= 1:
        return pd.DatetimeIndex(stamps)
    if any(stamp.tzinfo is None for stamp in known):
        raise ValueError(
            "Some dates have a time zone and some have none. Give all of them one, "
            "or none."
        )
    wall = pd.DatetimeIndex([stamp.tz_localize(None) for stamp in stamps])
    if zone is None and len(set(wall.dropna().time)) == 1:
        return wall.tz_localize(known[-1].tzinfo)  # Local days stay local days.
    return pd.to_datetime(stamps, utc=True).tz_convert(zone or known[-1].tzinfo)


def _parsed(texts: Any, form: str, **options: Any) -> Any:
    pd = pandas()
    return pd.DatetimeIndex(
        pd.to_datetime(texts, format=form, errors="coerce", **options)
    )


def _iso(texts: Any, zone: str | None) -> list[Any]:
    offsets = texts.str.extract(rf":\d\d(?:\.\d+)?({_OFFSET})$")[0][texts.notna()]
    if offsets.nunique(dropna=False) > 1:
        valid = _parsed(texts, "ISO8601", utc=True).notna()
        return [_moments(texts.where(valid), zone)]
    found = _parsed(texts, "ISO8601")
    return [_parsed(texts, "mixed") if found.hasnans else found]


def _weeks(texts: Any, _zone: str | None) -> list[Any]:
    digits = texts.str.replace(r"^(\d{4})\D*", r"\1-", regex=True)
    return [_parsed(digits + "-1", "%G-%V-%u")]


def _months_or_weeks(texts: Any, zone: str | None) -> list[Any]:
    months = _parsed(texts.str.replace(r"\D+", "-", regex=True), "%Y-%m")
    return _weeks(texts, zone) if (months.isna() & texts.notna()).any() else [months]


def _quarters(texts: Any, _zone: str | None) -> list[Any]:
    names = texts.str.upper().str.replace(r"[- ]", "", regex=True)
    names = names.str.replace(r"(Q\d)(\d{4})", r"\2\1", regex=True)
    return [pandas().PeriodIndex(names.to_numpy(object), freq="Q")]


def _spans(texts: Any, _zone: str | None) -> list[Any]:
    ends = _parsed(texts.str[11:], "ISO8601")
    weekday = ends.dropna().day_name()[:1].str[:3].str.upper()
    return [ends.to_period("-".join(["W", *weekday]))]


def _either_first(texts: Any, _zone: str | None) -> list[Any]:
    parts = texts.str.extract(rf"{_DAY_AND_MONTH}(.*)")
    short = parts[2].str.len() == 2
    orders = [(2, 1, 0), (2, 0, 1), *([(0, 1, 2)] if short.any() else [])]
    found = []
    for year, month, day in orders:
        text = parts[year] + "-" + parts[month] + "-" + parts[day]
        days = _parsed(text, "%y-%m-%d" if short.any() else "%Y-%m-%d")
        clock = _parsed("2000-01-01" + parts[3], "mixed")
        found.append(days + (clock - clock.normalize()))
    return found


_SPELLINGS: list[tuple[str, Callable[[Any, str | None], list[Any]]]] = [
    (r"\d{4}[-/M]\d\d?", _months_or_weeks),
    (rf"\d{{4}}[-/.]\d\d?(?:[-/.]\d\d?{_CLOCK}(?:{_OFFSET})?)?", _iso),
    (r"(?:1[6-9]|2[01])\d{6}", lambda texts, _: [_parsed(texts, "%Y%m%d")]),
    (r"\d{4}[- ]?W\d\d?", _weeks),
    (r"(?:\d{4}[- ]?Q[1-4]|Q[1-4][- ]?\d{4})", _quarters),
    (r"\d{4}-\d\d-\d\d/\d{4}-\d\d-\d\d", _spans),
    (rf"{_DAY_AND_MONTH}{_CLOCK}", _either_first),
    (rf"{_MONTH}-\d\d", lambda texts, _: [_parsed(texts, "%b-%y")]),
    (
        rf"(?=.*\d{{4}})(?:[a-z]{{3,9}},? )?[\d .,/-]*\b{_MONTH}\b"
        r"[\d .,:/-]*(?:[ap]m)?",
        lambda texts, _: [_parsed(texts, "mixed")],
    ),
    (
        r"-?\d+ days?(?: [\d:.+]+)?",
        lambda texts, _: [pandas().TimedeltaIndex(texts.to_numpy(object))],
    ),
]


def event_dates(values: Any, name: str = "times") -> Any:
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
    return _read_distinct(distinct, name)[places]


def _read_distinct(index: Any, name: str) -> Any:
    pd = pandas()
    for item in index:
        if not isinstance(item, (str, pd.Period, *_MOMENTS)):
            raise ValueError(
                f"{name} holds {item!r} among its dates. Convert such values with "
                "pandas.to_datetime(..., unit=..., origin=...), or drop them."
            )
    texts = [item.strip() for item in index if isinstance(item, str)]
    if len(texts) == len(index) and all(re.fullmatch(r"\d{4}", t) for t in texts):
        return event_dates([int(text) for text in texts], name)
    _refuse_ambiguous(texts)
    found = readings(index)
    if not found or found[0].hasnans:
        try:
            return _moments(index, None)
        except (ValueError, TypeError) as error:
            raise ValueError(
                f"{name} cannot be read as dates ({error}). Parse them with "
                "pandas.to_datetime first."
            ) from error
    no_day = rf"\d{{4}}[-/M]\d\d?|{_MONTH}\W*\d{{4}}|\d{{4}}\W*{_MONTH}"
    if texts and all(re.fullmatch(no_day, text, re.IGNORECASE) for text in texts):
        return found[0].to_period("M" if (found[0].day == 1).all() else "W")
    return found[0]


def _refuse_ambiguous(texts: list[str]) -> None:
    """Refuse any date that reads both ways, whatever the other dates suggest."""
    day_first = set()
    for text in texts:
        unclear = (text.isdigit() and len(text) != 8) or not re.search(r"\d{4}", text)
        if match := _ANYWHERE.search(text):
            first, second = int(match[1]), int(match[2])
            if first != second:
                day_first.add(first > 12)
                unclear = max(first, second) <= 12 or len(day_first) > 1
            unclear = unclear or len(match[3]) < 4
        if unclear:
            raise ValueError(
                f"The date {text!r} is ambiguous. Write YYYY-MM-DD, or parse the dates "
                "with pandas.to_datetime(times, format=...) first."
            )
