"""What the training data said about itself, beyond its values."""

from dataclasses import dataclass
from typing import Any

from .calendar import Calendar


@dataclass(frozen=True)
class Labels:
    """A frame's column labels, and the date and sequence label of the last row."""

    columns: list[Any] | None
    calendar: Calendar | None
    last_sequence: str | None
