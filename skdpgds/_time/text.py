"""Read dates that are written as text.

pandas tries strict formats on the text. What is left to this module is to notice when
more than one of them fits.
"""

from __future__ import annotations

import datetime
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

from .indexes import as_index, in_one_zone, pandas

# Formats of the date, once its clock is cut off and its parts are a space apart.
_CLEAR = "%Y %m %d", "%Y%m%d", "%d %b %Y", "%b %d %Y", "%Y %b %d"
_DOUBTFUL = "%d %m %Y", "%m %d %Y", "%d %m %y", "%m %d %y", "%y %m %d"
MONTH_FORMATS = "%Y %m", "%m %Y", "%b %Y", "%Y %b", "%Y m %m", "%b %y"
_WEEKS = "%G w %V", "%G %V"
_FORMATS = *_CLEAR, *_DOUBTFUL, "%d %b %y", "%b %d %y", *MONTH_FORMATS, *_WEEKS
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


@dataclass(frozen=True)
class Reading:
    """One way to read some values. Those that it cannot read are NaT."""

    times: Any
    form: str = ""  # the format of the text, if one was needed


def looks_like_time(values: Any) -> bool:
    """Tell whether most values are text that seems to name a time."""
    texts = plain_texts(as_index(values)[:: len(values) // 64 + 1])
    named = rf"\b(?:{_MONTH})\W*\d|\d\W*(?:{_MONTH})\b"
    return bool(texts.str.contains(f"{_LIKE_TIME}|{named}").mean() > 0.5)


def plain_texts(items: Any) -> Any:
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


def read_standard(texts: Any, zone: str | None, by_day: bool) -> list[Reading]:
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


def read_by_format(texts: Any, zone: str | None, by_day: bool) -> list[Reading]:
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
