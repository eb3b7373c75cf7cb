"""Any index or column becomes instants. Nothing else parses a date.

pandas tries strict formats on the text. What is left to this module is to notice when
more than one of them fits.
"""

from __future__ import annotations

import datetime
import re
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

import numpy as np

from .indexes import as_index, in_one_zone, is_dated, pandas

# Formats of the date, once its clock is cut off and its parts are a space apart.
_CLEAR = "%Y %m %d", "%Y%m%d", "%d %b %Y", "%b %d %Y", "%Y %b %d"
_DOUBTFUL = "%d %m %Y", "%m %d %Y", "%d %m %y", "%m %d %y", "%y %m %d"
_MONTHS = "%Y %m", "%m %Y", "%b %Y", "%Y %b", "%Y m %m", "%b %y"
_WEEKS = "%G w %V", "%G %V"
_FORMATS = *_CLEAR, *_DOUBTFUL, "%d %b %y", "%b %d %y", *_MONTHS, *_WEEKS
_CLOCK = (
    r"(?:(?<=\d)t|(?<!\d))(\d\d?(?::\d\d(?::\d\d(?:[.,]\d+)?)?(?: ?[ap]m)?| ?[ap]m)"
    r"(?: ?(?:z|utc|gmt)\b)?(?: ?[+-]\d\d(?::?\d\d)?\b)?)"
)
_NAMED_OFFSET = r" ?(?:gmt|utc) ?([+-])(\d\d?)(?::?(\d\d))?\b"
_SPAN = r"(?<![\d:])(\d\d?:\d\d(?::00)?) ?(?:[-\u2013]|to) ?(\d\d?:\d\d(?::\d\d)?)$"
_YEARS_AHEAD = 10  # A year of two digits that would lie further off is a century back.
_MONTH = "jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec"
_ENDING = rf"(?<=\b(?:{_MONTH}))(?:uary|ruary|ch|il|e|y|ust|t|tember|ober|ember)\b"
_NOISE = r"\b(?:(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*|st|nd|rd|th|of|at)\b"
_YEAR = r"(?:19|20)\d\d"
_LIKE_TIME = (
    rf"\d:\d\d|\d+[-/.]\d+[-/.]\d|\d/\d|^{_YEAR}\W+\w|\w\W+{_YEAR}$"
    rf"|^{_YEAR}(?:0[1-9]|1[0-2])(?:\d\d)*$"
)
# Digits without a year of four, or with day and month in a doubtful order.
_UNCLEAR = r"^(?!.*\d{4}).*\d|^(?!\d{8}$)\d+$|(?<![\d/.:-])\d\d?( ?[-/. ] ?)\d\d?\1\d"
_MOMENTS = (datetime.date, np.datetime64)


@dataclass(frozen=True)
class Reading:
    """One way to read some values. Those that it cannot read are NaT."""

    times: Any
    form: str = ""  # the format of the text, if one was needed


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
    texts = _texts(items)
    # A sample spares a long index of names the work.
    if texts[:: len(texts) // 64 + 1].str.contains(r"\d").mean() < 0.5:
        return []
    found = _standard(texts, zone, by_day) or _by_format(texts, zone, by_day)
    fewest = min((each.times.isna().sum() for each in found), default=0)
    kept: list[Reading] = []
    for each in found:
        if each.times.isna().sum() == fewest and not any(
            each.times.equals(other.times) for other in kept
        ):
            kept.append(Reading(times=each.times.rename(index.name), form=each.form))
    return kept if 2 * fewest <= len(items) else []


def looks_like_time(values: Any) -> bool:
    """Tell whether most values are text that seems to name a time."""
    texts = _texts(as_index(values)[:: len(values) // 64 + 1])
    named = rf"\b(?:{_MONTH})\W*\d|\d\W*(?:{_MONTH})\b"
    return bool(texts.str.contains(f"{_LIKE_TIME}|{named}").mean() > 0.5)


def _texts(items: Any) -> Any:
    """Return plain text, in which all that follows a clock is a UTC offset."""
    texts = [item.strip().lower() if isinstance(item, str) else "" for item in items]
    texts = pandas().Series(texts, dtype=object).str.normalize("NFKC")
    # pandas would turn the sign after a zone's name round.
    texts = texts.str.replace(
        _NAMED_OFFSET, lambda m: f"{m[1]}{m[2]:0>2}:{m[3] or '00'}", regex=True
    )
    # An offset stays while the clock moves. The end of a span moves with its start.
    pairs = texts.str.extract(_SPAN).dropna().drop_duplicates()
    is_span = len(pairs) > 1 and pairs[0].is_unique and pairs[1].is_unique
    return texts.str.replace(_SPAN, r"\1", regex=True) if is_span else texts


def _standard(texts: Any, zone: str | None, by_day: bool) -> list[Reading]:
    """Read what pandas itself writes: ISO dates, quarters, weeks' spans, durations."""
    pd, upper = pandas(), texts.str.upper()

    def matching(pattern: str) -> Any:
        fits = upper.str.fullmatch(pattern)
        return upper.where(fits) if fits.mean() >= 0.5 else None

    found = None
    with suppress(ValueError):
        if (fit := matching(r"\d{4}[- ]?Q[1-4]|Q[1-4][- ]?\d{4}")) is not None:
            names = fit.str.replace(r"[- ]", "", regex=True)
            names = names.str.replace(r"(Q\d)(\d{4})", r"\2\1", regex=True)
            found = pd.PeriodIndex(names.to_numpy(object), freq="Q")
        elif (fit := matching(r"\d{4}-\d\d-\d\d/\d{4}-\d\d-\d\d")) is not None:
            ends = _parsed(fit.str[11:], "ISO8601")
            found = ends.to_period(f"W-{ends.dropna().day_name()[0][:3].upper()}")
        elif (fit := matching(r"-?\d+ DAYS?(?: [\d:.+]+)?")) is not None:
            found = pd.TimedeltaIndex(fit.str.lower().to_numpy(object))
        elif (
            fit := matching(r"(?:\d{4}-\d\d-\d\d|(?:1[6-9]|2[01])\d{6})(?:[T ]\d.*)?")
        ) is not None and (valid := _parsed(fit, "ISO8601", utc=True).notna()).all():
            offsets = fit.str[10:].str.extract(r"(Z|[+-].*)")[0]
            if offsets.nunique(dropna=False) == 1:
                found = _parsed(fit, "ISO8601")
            else:
                return [Reading(times=in_one_zone(fit.where(valid), zone, by_day))]
    return [] if found is None else [Reading(times=found)]


def _parsed(texts: Any, form: str, **options: Any) -> Any:
    pd = pandas()
    return pd.DatetimeIndex(
        pd.to_datetime(texts, format=form, errors="coerce", **options)
    )


def _by_format(texts: Any, zone: str | None, by_day: bool) -> list[Reading]:
    pd = pandas()
    texts = texts.str.replace(r"[时時시] ?(\d+)[分분]?", r":\1", regex=True)
    clocks = texts.str.extract(_CLOCK)[0]
    places, dates = texts.str.replace(_CLOCK, " ", n=1, regex=True).factorize()
    words = dates.to_series().str.findall(r"\d+|[^\W\d_年月日년월일]+").str.join(" ")
    words = words.str.replace(f"{_ENDING}|{_NOISE}", "", regex=True)
    words = words.str.split().str.join(" ")
    # Without separators, only eight digits in a likely century are a date.
    words = words.where(~words.str.fullmatch(r"(?!(?:1[6-9]|2[01])\d{6}$)\d*"))
    days = {
        form: _parsed(words + " 1", f"{form} %u")
        if form in _WEEKS
        else _parsed(words, form)
        for form in _FORMATS
    }
    if days["%Y %m"].notna().sum() >= days["%G %V"].notna().sum():
        del days["%G %V"]  # Numbers up to twelve are months.
    most, found = max(each.notna().sum() for each in days.values()), []
    for form, own in days.items():
        if most and own.notna().sum() == most:
            if "%y" in form:
                far = own.year > datetime.date.today().year + _YEARS_AHEAD
                own = own.where(~far, own - pd.DateOffset(years=100))
            for other in _CLEAR:
                own = own.where(own.notna(), days[other])
            times = own[places]
            if clocks.notna().any():
                text = pd.Series(times.strftime("%Y-%m-%d ")) + clocks.fillna("")
                text = text.str.upper()
                valid = _parsed(text, "mixed", utc=True).notna()
                times = in_one_zone(text.where(valid), zone, by_day)
            found.append(Reading(times=times, form=form))
    return found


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
    if form in (*_MONTHS, "%G %V"):
        return times.to_period("M" if form in _MONTHS else "W")
    return times


def _one_by_one(index: Any, name: str, by_day: bool) -> Any:
    pairs = zip(index, _texts(index).str.upper(), strict=True)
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
