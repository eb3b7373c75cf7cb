"""What a blend remembers of the rows so far, before and after each of some rows."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ... import _kernels
from ..._effects.effects import Factors
from ..._model.likelihoods import Likelihood
from ..averages import SERIES_GAINS

# Named arrays that are never changed in place. A running ratio is (n_slots, 2,
# n_gains, n_features): the ratios, and the discounted exposure behind each.
Memory = dict[str, np.ndarray]


def fresh(
    ratio: np.ndarray | float, weight: np.ndarray | float, shape: tuple[int, int, int]
) -> np.ndarray:
    """Return a running ratio of (n_slots, n_gains, n_features)."""
    state = np.empty((shape[0], 2, *shape[1:]))
    state[:, 0], state[:, 1] = ratio, weight
    return state


class History:
    """Moves a memory past n rows. Origin 0 is before the first, n after the last."""

    def __init__(self, memory: Memory, seen: np.ndarray) -> None:
        self.start, self.end, self.seen = memory, dict(memory), seen
        self.found: dict[str, np.ndarray] = {}  # each (n_gains, n + 1, n_features)
        self._phases: dict[str, np.ndarray] = {}
        steps = np.arange(len(seen) + 1.0)[:, None]
        latest = np.vstack([-memory["age"], np.where(seen, steps[1:], -np.inf)])
        self.ages = steps - np.maximum.accumulate(latest, axis=0)
        self.end["age"] = self.ages[-1]

    def run(
        self,
        name: str,
        values: np.ndarray,
        exposure: np.ndarray,
        gains: Sequence[float],
        phases: np.ndarray | None = None,
    ) -> np.ndarray:
        """Advance a running ratio, with a slot for each phase if there are phases."""
        before = self.start[name]
        self.end[name] = np.array(before, order="C") if len(values) else before
        slots = np.zeros(len(values), np.int64) if phases is None else phases
        self._phases[name] = np.ascontiguousarray(slots, np.int64)
        self.found[name] = before[0, 0][:, None]
        if len(values):
            self.found[name] = _kernels.core.running_ratios(
                np.ascontiguousarray(values),
                np.ascontiguousarray(exposure),
                np.array(gains, np.float64),
                self.end[name],
                self._phases[name],
            )
        return self.found[name]

    def delay(self, name: str, values: np.ndarray) -> np.ndarray:
        """Return, for each origin, the values at the origin before."""
        self.end[name] = values[-2] if len(values) > 1 else self.start[name]
        self.found[name] = np.concatenate([self.start[name][None], values[:-1]])[None]
        return self.found[name][0]

    def at_phase(
        self, name: str, origins: np.ndarray, phases: np.ndarray
    ) -> np.ndarray:
        """Return what each origin knows of a phase, from a ratio of one gain."""
        known, size = self.start[name][phases, 0, 0], len(self.seen) + 1
        if size == 1:
            return known
        keys = np.sort(self._phases[name] * size + np.arange(1, size))
        found = keys[np.searchsorted(keys, phases * size + origins, side="right") - 1]
        newer = (found // size == phases) & (found % size <= origins)
        known[newer] = self.found[name][0, found[newer] % size]
        return known


@dataclass(frozen=True)
class Query:
    """Forecasts to make: one row for each entry."""

    history: History
    origins: np.ndarray
    horizons: np.ndarray
    model: np.ndarray  # its means at an exposure of one
    target: Factors
    likelihood: Likelihood

    @property
    def distances(self) -> np.ndarray:
        """Return the steps from each column's latest value to the row to forecast."""
        return self.horizons[:, None] + self.history.ages[self.origins]

    @cached_property
    def levels(self) -> dict[str, np.ndarray]:
        """Return the running averages at the origins."""
        averages = self.history.found["averages"][:, self.origins]
        return dict(zip(SERIES_GAINS, averages, strict=True))
