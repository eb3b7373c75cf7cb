"""What a blend remembers of the rows so far, before and after each of some rows.

Most of it is *running ratios*: a discounted sum of values over the discounted sum of
their exposure. That is an exponential average which skips missing cells.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ... import _kernels
from ..._effects.effects import Factors
from ..._model.likelihoods import Likelihood
from ..averages import SERIES_GAINS

# Named arrays that are never changed in place. A running ratio is
# (n_slots, 2, n_gains, n_columns), with one slot, or one for each phase of a cycle.
Memory = dict[str, np.ndarray]
# Its second axis holds the ratio, and the discounted exposure behind that.
RATIO = 0
WEIGHT = 1


def fresh_ratio(
    guess: np.ndarray | float,
    *,
    weight: float,
    n_columns: int,
    n_gains: int = 1,
    n_slots: int = 1,
) -> np.ndarray:
    """Return a running ratio whose first guess counts for `weight` of exposure."""
    state = np.empty((n_slots, 2, n_gains, n_columns))
    state[:, RATIO] = guess
    state[:, WEIGHT] = weight
    return state


class History:
    """Moves a memory past n rows. Origin 0 is before the first, n after the last.

    Attributes
    ----------
    start, end : Memory
        The memory at the first origin and at the last.
    seen : ndarray of shape (n, n_columns)
        Which cells were observed.
    ages : ndarray of shape (n + 1, n_columns)
        At each origin, the number of rows since a column's latest value.
    """

    def __init__(self, memory: Memory, seen: np.ndarray) -> None:
        self.start = memory
        self.end = dict(memory)
        self.seen = seen
        self._tracks: dict[str, np.ndarray] = {}  # each (n_gains, n + 1, n_columns)
        self._slots: dict[str, np.ndarray] = {}  # each (n,): the slot of each row

        origins = np.arange(len(seen) + 1.0)[:, None]
        seen_at = np.vstack([-memory["age"], np.where(seen, origins[1:], -np.inf)])
        self.ages = origins - np.maximum.accumulate(seen_at, axis=0)
        self.end["age"] = self.ages[-1]

    def run(
        self,
        name: str,
        values: np.ndarray,
        exposure: np.ndarray,
        *,
        gains: Sequence[float],
        phases: np.ndarray | None = None,
    ) -> np.ndarray:
        """Advance a running ratio, with a slot for each phase if there are phases.

        `values` and `exposure` are (n, n_columns), and `phases` is (n,). Returns the
        ratios at all origins, (n_gains, n + 1, n_columns).
        """
        if phases is None:
            phases = np.zeros(len(values), np.int64)
        self._slots[name] = np.ascontiguousarray(phases, np.int64)
        if len(values):
            # The kernel advances the state in place, so it gets a copy.
            self.end[name] = np.array(self.start[name], order="C")
            self._tracks[name] = _kernels.core.running_ratios(
                np.ascontiguousarray(values),
                np.ascontiguousarray(exposure),
                np.array(gains, np.float64),
                self.end[name],
                self._slots[name],
            )
        else:
            self._tracks[name] = self.start[name][0, RATIO][:, None]
        return self._tracks[name]

    def delay(self, name: str, values: np.ndarray) -> np.ndarray:
        """Track and return values, (n + 1, n_columns), as they were an origin ago."""
        delayed = np.concatenate([self.start[name][None], values[:-1]])
        self._tracks[name] = delayed[None]
        if len(values) > 1:
            self.end[name] = values[-2]
        return delayed

    def at(self, name: str, origins: np.ndarray) -> np.ndarray:
        """Return what was tracked, as (n_gains, len(origins), n_columns)."""
        return self._tracks[name][:, origins]

    def at_phase(
        self, name: str, origins: np.ndarray, phases: np.ndarray
    ) -> np.ndarray:
        """Return what each origin knows of a phase, from a ratio of one gain.

        `origins` and `phases` go in pairs. The result is (len(origins), n_columns).
        """
        ratios = self.start[name][phases, RATIO, 0]
        n_origins = len(self.seen) + 1
        if n_origins == 1:
            return ratios
        # A row's key sorts it by its phase, and then by the origin that follows it.
        # So one search finds the latest row of each phase before each origin.
        keys = np.sort(self._slots[name] * n_origins + np.arange(1, n_origins))
        sought = phases.astype(np.int64) * n_origins + origins
        n_before = np.searchsorted(keys, sought, side="right")
        latest_phase, latest_origin = np.divmod(keys[n_before - 1], n_origins)
        updated = (latest_phase == phases) & (latest_origin <= origins)
        ratios[updated] = self._tracks[name][0, latest_origin[updated]]
        return ratios


@dataclass(frozen=True)
class Query:
    """Forecasts to make, of n rows: each from one origin, at one horizon."""

    history: History
    origins: np.ndarray  # (n,)
    horizons: np.ndarray  # (n,)
    model: np.ndarray  # (n, n_columns): the bare model's means at an exposure of one
    target: Factors  # the exposure of the rows to forecast
    likelihood: Likelihood

    @property
    def distances(self) -> np.ndarray:
        """Return the steps from each column's latest value to the row to forecast."""
        return self.horizons[:, None] + self.history.ages[self.origins]

    def tracked(self, name: str) -> np.ndarray:
        """Return what the history knew at the origins, (n_gains, n, n_columns)."""
        return self.history.at(name, self.origins)

    @cached_property
    def levels(self) -> dict[str, np.ndarray]:
        """Return the running averages at the origins."""
        return dict(zip(SERIES_GAINS, self.tracked("averages"), strict=True))


def phases_or_zeros(factors: Factors, period: int, n_rows: int) -> np.ndarray:
    """Return the phases of some rows, or placeholders if those are unknown."""
    return factors.phases.get(period, np.zeros(n_rows, np.int64))
