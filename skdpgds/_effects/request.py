"""What the `season` parameter asks for."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

from .._time.phases import natural_periods
from .._time.timeline import Timeline
from .._utils.arguments import check_integers
from .settings import SETTINGS


def unknown_phase_error() -> ValueError:
    """Return the error for rows whose phase cannot be known."""
    return ValueError(
        "With a season, each row's place in time must be known. Give the rows evenly "
        "spaced dates, or number them from the first training row, as with "
        "times=np.arange(n)."
    )


@dataclass(frozen=True)
class SeasonRequest:
    """The periods to try, and whether they are kept even if they do not help."""

    periods: tuple[int, ...]
    explicit: bool

    def check(self, times: Any, n_steps: int | None) -> None:
        """Refuse a season that the rows cannot show. A stream has no length yet."""
        if self.explicit and times is None:
            raise unknown_phase_error()
        if self.explicit and n_steps is not None and max(self.periods) > n_steps:
            raise ValueError(
                f"The season of {max(self.periods)} rows is longer than the data, "
                f"which has {n_steps}. Give more rows, or leave that period out."
            )

    def including(self, periods: tuple[int, ...]) -> SeasonRequest:
        """Return a request that tries these periods too."""
        return replace(self, periods=tuple(dict.fromkeys([*self.periods, *periods])))

    def within(self, n_steps: int) -> list[int]:
        """List the periods that so many rows can teach, shortest first."""
        min_cycles = 1 if self.explicit else SETTINGS.min_cycles
        return sorted(
            period for period in self.periods if min_cycles * period <= n_steps
        )


def read_season(season: Any, timeline: Timeline, detect_seasons: bool) -> SeasonRequest:
    """Check the parameter. Unless `auto_acts`, "auto" asks for no season."""
    if isinstance(season, str) and season == "auto":
        periods = natural_periods(timeline) if detect_seasons and timeline.dated else ()
        return SeasonRequest(periods=periods, explicit=False)
    if season is None or (isinstance(season, tuple | list) and not season):
        return SeasonRequest(periods=(), explicit=False)
    try:
        periods = check_integers("season", season, low=2)
    except ValueError:
        raise ValueError(
            "The 'season' parameter must be None, 'auto', a whole number of rows of at "
            f"least 2, or a tuple of them. Got {season!r}."
        ) from None
    return SeasonRequest(periods=tuple(dict.fromkeys(periods)), explicit=True)
