"""Read dates that are written as text.

pandas tries strict formats on the text. What is left to this module is to notice when
more than one of them fits.
"""

from __future__ import annotations

import datetime
import re
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

from .indexes import as_index, in_one_zone, pandas
from .spans import as_periods, has_spans, starts_then_ends

# Formats of the date, once its clock is cut off and its parts are a space apart.
MONTH_AND_SHORT_YEAR = "%b %y"  # "Jan 19" may as well be a day of January.
YEAR_AND_WEEK = "%G %V"
MONTH_FORMATS = ("%Y %m", "%m %Y", "%b %Y", "%Y %b", "%Y m %m", MONTH_AND_SHORT_YEAR)
_WEEK_FORMATS = ("%G w %V", YEAR_AND_WEEK)
_CLEAR_FORMATS = ("%Y %m %d", "%Y%m%d", "%d %b %Y", "%b %d %Y", "%Y %b %d")
_DOUBTFUL_FORMATS = ("%d %m %Y", "%m %d %Y", "%d %m %y", "%m %d %y", "%y %m %d")
_SHORT_YEAR_FORMATS = ("%d %b %y", "%b %d %y")
_FORMATS = (
    *_CLEAR_FORMATS,
    *_DOUBTFUL_FORMATS,
    *_SHORT_YEAR_FORMATS,
    *MONTH_FORMATS,
    *_WEEK_FORMATS,
)

# Patterns for text in lower case.
_CLOCK = (  # "9:30", "t09:30:00.5z", "9 pm +01:00"
    r"(?:(?<=\d)t|(?<!\d))(\d\d?(?::\d\d(?::\d\d(?:[.,]\d+)?)?(?: ?[ap]m)?| ?[ap]m)"
    r"(?: ?(?:z|utc|gmt)\b)?(?: ?[+-]\d\d(?::?\d\d)?\b)?)"
)
_EAST_ASIAN_MINUTES = r"[时時시] ?(\d+)[分분]?"
_NAMED_OFFSET = r" ?(?:gmt|utc) ?([+-])(\d\d?)(?::?(\d\d))?\b"  # "gmt+2"
_CLOCK_SPAN = (  # "9:00-10:00", "9:00 to 9:59"
    r"(?<![\d:])(?P<start>\d\d?:\d\d(?::00)?) ?(?:[-\u2013]|to) ?"
    r"(?P<end>\d\d?:\d\d(?::\d\d)?)$"
)
_WORD = r"\d+|[^\W\d_年月日년월일]+"  # The signs for year, month and day only separate.
_MONTH = "jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec"
_MONTH_ENDING = (
    rf"(?<=\b(?:{_MONTH}))(?:uary|ruary|ch|il|e|y|ust|t|tember|ober|ember)\b"
)
_FILLER_WORD = r"\b(?:(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*|st|nd|rd|th|of|at)\b"
_YEAR = r"(?:19|20)\d\d"
_LIKE_TIME = (
    r"\d:\d\d"  # a clock
    r"|\d+[-/.]\d+[-/.]\d|\d/\d"  # numbers with a date's separators
    rf"|^{_YEAR}\W+\w|\w\W+{_YEAR}$"  # a year at either end
    rf"|^{_YEAR}(?:0[1-9]|1[0-2])(?:\d\d)*$"  # a year and a month, run together
    rf"|\b(?:{_MONTH})\W*\d|\d\W*(?:{_MONTH})\b"  # a month's name beside a number
)
_SIGN_OF_SPAN = (
    r" - |[\u2013\u2014~]|\.\.|\b(?:to|through|until)\b"
    r"|(?<![\d-])\d\d?-\d\d?(?![\d-])"  # "3-9", but no part of "2025-3-9"
)
_PARTS_OF_DATE = 3  # a year, a month and a day
# Without separators, only eight digits in a likely century are a date.
_COMPACT_DATE = r"(?:1[6-9]|2[01])\d{6}"

# What pandas itself writes, in upper case.
_QUARTER = r"\d{4}[- ]?Q[1-4]|Q[1-4][- ]?\d{4}"
_ISO_DAY = r"\d{4}-\d\d-\d\d"
_DURATION = r"-?\d+ DAYS?(?: [\d:.+]+)?"
_ISO_TIME = rf"(?:{_ISO_DAY}|{_COMPACT_DATE})(?:[T ]\d.*)?"

_YEARS_AHEAD = 10  # A year of two digits that would lie further off is a century back.
_SAMPLE_SIZE = 64  # A sample spares a long index of names the work of parsing.


@dataclass(frozen=True)
class Reading:
    """One way to read some values. Those that it cannot read are NaT."""

    times: Any
    form: str = ""  # the format of the text, if one was needed


def read_texts(items: Any, *, zone: str | None, by_day: bool) -> list[Reading]:
    """Return a reading for each format that fits best. Some may be alike.

    `zone` and `by_day` say what becomes of differing offsets: see `in_one_zone`.
    """
    texts = plain_texts(items)
    if _sample(texts).str.contains(r"\d").mean() < 0.5:
        return []
    if has_spans(_sample(texts)):
        return _read_spans(texts, zone=zone, by_day=by_day)
    return _read_single_dates(texts, zone=zone, by_day=by_day)


def _read_spans(texts: Any, *, zone: str | None, by_day: bool) -> list[Reading]:
    """Read spans as the periods that they are, or else as their starts."""
    as_starts = []
    as_whole_periods = []
    # The starts and the ends are read together, since they share one format.
    halves = starts_then_ends(texts)
    for reading in _read_single_dates(halves, zone=zone, by_day=by_day):
        starts = reading.times[: len(texts)]
        ends = reading.times[len(texts) :]
        if (ends < starts).any():
            continue
        as_starts.append(Reading(times=starts, form=reading.form))
        periods = as_periods(starts, ends)
        if periods is not None:
            as_whole_periods.append(Reading(times=periods))
    return as_whole_periods or as_starts


def _read_single_dates(texts: Any, *, zone: str | None, by_day: bool) -> list[Reading]:
    times = _read_standard(texts, zone=zone, by_day=by_day)
    if times is not None:
        return [Reading(times=times)]
    return _read_by_format(texts, zone=zone, by_day=by_day)


def looks_like_time(values: Any) -> bool:
    """Tell whether most values are text that seems to name a time."""
    texts = plain_texts(_sample(as_index(values)))
    return bool(texts.str.contains(_LIKE_TIME).mean() > 0.5)


def looks_like_span(text: str) -> bool:
    """Tell whether plain text has more parts than one date, and a sign that joins."""
    date = re.sub(_CLOCK, " ", text)
    parts = re.findall(rf"\d+|\b(?:{_MONTH})", date)
    return len(parts) > _PARTS_OF_DATE and bool(re.search(_SIGN_OF_SPAN, date))


def _sample(values: Any) -> Any:
    return values[:: len(values) // _SAMPLE_SIZE + 1]


def plain_texts(items: Any) -> Any:
    """Return text in lower case, in which all that follows a clock is a UTC offset."""
    texts = [item.strip().lower() if isinstance(item, str) else "" for item in items]
    texts = pandas().Series(texts, dtype=object).str.normalize("NFKC")
    # pandas would turn the sign after a zone's name round.
    texts = texts.str.replace(_NAMED_OFFSET, _bare_offset, regex=True)
    # "9:00-10:00" is a span, or a clock with an offset. An offset stays while the clock
    # moves, but the end of a span moves with its start.
    spans = texts.str.extract(_CLOCK_SPAN).dropna().drop_duplicates()
    if len(spans) > 1 and spans["start"].is_unique and spans["end"].is_unique:
        return texts.str.replace(_CLOCK_SPAN, r"\g<start>", regex=True)
    return texts


def _bare_offset(match: re.Match[str]) -> str:
    sign, hours, minutes = match.groups(default="00")
    return f"{sign}{hours:0>2}:{minutes}"


def _read_standard(texts: Any, *, zone: str | None, by_day: bool) -> Any:
    """Read what pandas itself writes, or return None if the texts are not that."""
    upper = texts.str.upper()
    readers = {
        _QUARTER: _read_quarters,
        _DURATION: _read_durations,
        _ISO_TIME: lambda matching: _read_iso(matching, zone=zone, by_day=by_day),
    }
    with suppress(ValueError):
        for pattern, read in readers.items():
            matches = upper.str.fullmatch(pattern)
            if matches.mean() >= 0.5:
                return read(upper.where(matches))
    return None


def _read_quarters(texts: Any) -> Any:
    names = texts.str.replace(r"[- ]", "", regex=True)
    year_first = names.str.replace(r"(Q\d)(\d{4})", r"\2\1", regex=True)
    return pandas().PeriodIndex(year_first.to_numpy(object), freq="Q")


def _read_durations(texts: Any) -> Any:
    return pandas().TimedeltaIndex(texts.str.lower().to_numpy(object))


def _read_iso(texts: Any, *, zone: str | None, by_day: bool) -> Any:
    """Return ISO dates, or None if any of the texts is not one."""
    if _parsed(texts, "ISO8601", utc=True).hasnans:
        return None
    clocks = texts.str[len("YYYY-MM-DD") :]
    offsets = clocks.str.extract(r"(Z|[+-].*)", expand=False)
    if offsets.nunique(dropna=False) == 1:
        return _parsed(texts, "ISO8601")
    return in_one_zone(texts, zone=zone, by_day=by_day)


def _parsed(texts: Any, form: str, *, utc: bool = False) -> Any:
    """Return dates, with NaT wherever the format does not fit."""
    pd = pandas()
    dates = pd.to_datetime(texts, format=form, errors="coerce", utc=utc)
    return pd.DatetimeIndex(dates)


def _read_by_format(texts: Any, *, zone: str | None, by_day: bool) -> list[Reading]:
    """Try every format on the distinct dates, and keep those that read the most."""
    texts = texts.str.replace(_EAST_ASIAN_MINUTES, r":\1", regex=True)
    clocks = texts.str.extract(_CLOCK, expand=False)
    codes, dates = texts.str.replace(_CLOCK, " ", n=1, regex=True).factorize()
    words = _as_words(dates)
    days_by_format = {form: _parsed_days(words, form) for form in _FORMATS}
    n_read = {form: days.notna().sum() for form, days in days_by_format.items()}
    if n_read["%Y %m"] >= n_read[YEAR_AND_WEEK]:
        del n_read[YEAR_AND_WEEK]  # Numbers up to twelve are months.
    most_read = max(n_read.values())
    if not most_read:
        return []

    readings = []
    for form in n_read:
        if n_read[form] < most_read:
            continue
        days = days_by_format[form]
        if "%y" in form:
            days = _in_likely_century(days)
        # What this format leaves over may be in one that has only one meaning.
        for clear_form in _CLEAR_FORMATS:
            days = days.where(days.notna(), days_by_format[clear_form])
        times = days[codes]
        if clocks.notna().any():
            times = _with_clocks(times, clocks, zone=zone, by_day=by_day)
        readings.append(Reading(times=times, form=form))
    return readings


def _as_words(dates: Any) -> Any:
    """Turn "monday, 3rd of march 2020" into "3 mar 2020"."""
    words = dates.to_series().str.findall(_WORD).str.join(" ")
    words = words.str.replace(f"{_MONTH_ENDING}|{_FILLER_WORD}", "", regex=True)
    words = words.str.split().str.join(" ")
    is_mere_number = words.str.fullmatch(rf"(?!{_COMPACT_DATE}$)\d*")
    return words.where(~is_mere_number)


def _parsed_days(words: Any, form: str) -> Any:
    if form in _WEEK_FORMATS:
        # A week can only be parsed with a weekday, so each is read as its Monday.
        return _parsed(words + " 1", f"{form} %u")
    return _parsed(words, form)


def _in_likely_century(days: Any) -> Any:
    too_late = days.year > datetime.date.today().year + _YEARS_AHEAD
    return days.where(~too_late, days - pandas().DateOffset(years=100))


def _with_clocks(days: Any, clocks: Any, *, zone: str | None, by_day: bool) -> Any:
    texts = pandas().Series(days.strftime("%Y-%m-%d ")) + clocks.fillna("")
    texts = texts.str.upper()
    valid = _parsed(texts, "mixed", utc=True).notna()
    return in_one_zone(texts.where(valid), zone=zone, by_day=by_day)
