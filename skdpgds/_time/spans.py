"""Text that names a span of dates, such as "2025-03-03 - 2025-03-09"."""

from __future__ import annotations

from itertools import product
from typing import Any

from .indexes import pandas

# Patterns for text in lower case.
_DAY_OF_MONTH = r"\d\d?(?:st|nd|rd|th)?"
_DATE = (
    r"(?:\d{1,4}[-/.]\d\d?[-/.]\d{1,4}|\d{8}"  # "2025-03-03", "3/3/25", "20250303"
    r"|\d{4}[-/]\d\d"  # a month
    rf"|(?:{_DAY_OF_MONTH}[ -])?[a-z]{{3,9}}\.?[ -](?:{_DAY_OF_MONTH},? )?\d{{4}})"
    r"(?:[t ]\d\d?:[\d:.]+(?: ?[ap]m)?(?:z|[+-]\d\d:\d\d)?)?"  # any clock
)
_UP_TO = r"(?:--?|[\u2013\u2014~/_, ]|\.\.+|to|through|until)"
_SPAN = rf"^[\[(]?(?P<start>{_DATE})\s*{_UP_TO}\s*(?P<end>{_DATE})[\])]?$"


def has_spans(texts: Any) -> bool:
    """Tell whether any of the texts is two whole dates."""
    return bool(texts.str.match(_SPAN).any())


def starts_then_ends(texts: Any) -> Any:
    """Return the start of every text, and then every end. A single date is both."""
    spans = texts.str.extract(_SPAN)
    halves = [spans[name].where(spans[name].notna(), texts) for name in spans]
    return pandas().concat(halves, ignore_index=True)


def as_periods(starts: Any, ends: Any) -> Any:
    """Return the weeks, months, quarters or years that the spans are, or else None.

    Some may be cut short, as an export's first and last weeks often are.
    """
    pd = pandas()
    if not isinstance(starts, pd.DatetimeIndex) or starts.tz is not None:
        return None
    is_read = starts.notna() & ends.notna()
    first_days = starts[is_read]
    if not is_read.any() or not first_days.is_normalized:
        return None
    day = pd.Timedelta(days=1)
    # An end is either the span's last day, or the first of the next span.
    for last_days, unit in product((ends[is_read], ends[is_read] - day), "WMQY"):
        freq = unit
        if unit == "W":
            usual_last_day = last_days.day_name().value_counts().index[0]
            freq = f"W-{usual_last_day[:3].upper()}"
        periods = first_days.to_period(freq)
        lies_within = last_days.to_period(freq) == periods
        opens = (first_days - day).to_period(freq) != periods
        closes = (last_days + day).to_period(freq) != periods
        if lies_within.all() and (opens & closes).mean() >= 0.5:
            return starts.to_period(freq)
    return None
