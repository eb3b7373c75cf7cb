"""The chance that a sequence comes: that a row ahead is a visit.

It depends on the sequence's past, on the lead, and on its `Standing` by then. With just
three standings, the chances of any visit and of each visit follow exactly, and a drawn
path can follow the same chances.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy.special import expit, logit

from ..._input.sequences import running_totals
from ..averages import discounted_sums
from .correction import Correction, Examples, Inputs
from .distribution import Standing
from .origins import Origins
from .visits import Attendance, count_positive, mark_visits

_GAINS = {"overall": 0.0, "slow": 0.1, "medium": 0.3, "fast": 0.6}
_PRIOR_ROWS = 1.0  # at the pooled rate, which a sequence's own rate starts from
_SUREST = 1 - 1e-6  # of a guess
_NEARNESS_GAIN = 0.2  # so that the last five periods or so set the present level
_LEAST_EXPOSURE = 1e-3  # under a logarithm


@dataclass(frozen=True)
class Habits:
    """What is known of all sequences together, before anything is learned."""

    rate: float  # the share of rows that are visits
    popularity: np.ndarray  # (n_features,): the weights of a row's mean exposure
    last_period: int | None  # of the calendar, if there is one

    def history(self, origins: Origins) -> dict[str, np.ndarray]:
        """Describe each origin's past. A missing row is no silence."""
        rows = origins.block.rows
        n_positive = count_positive(rows)
        by_row = np.column_stack([rows.observed, n_positive > 0, np.log1p(n_positive)])
        zeros = np.zeros((len(rows.bounds) - 1, by_row.shape[1]))
        has_begun = origins.n_seen > 0
        inputs = {"one": np.ones(len(origins)), "has_begun": has_begun}
        for name, gain in _GAINS.items():
            sums = discounted_sums(by_row, rows.bounds, gain=gain, start=zeros)
            n_rows, n_visits, log_sizes = sums[origins.rows].T * has_begun
            rate = (n_visits + _PRIOR_ROWS * self.rate) / (n_rows + _PRIOR_ROWS)
            inputs[f"{name}_odds"] = logit(rate.clip(1 - _SUREST, _SUREST))
            inputs[f"{name}_size"] = log_sizes / (n_rows + _PRIOR_ROWS)
        attendance = Attendance.at(origins)
        overall_rate = expit(inputs["overall_odds"])
        return inputs | {
            "last_size": np.log1p(n_positive[origins.rows]) * has_begun,
            "visits": np.log1p(attendance.n_visits),
            "age": np.log1p(attendance.age),
            "silence": np.log1p(attendance.silence),
            "missed_visits": np.log1p(attendance.silence * overall_rate),
        }

    def exposure(self, origins: Origins, lead: np.ndarray | int) -> np.ndarray:
        """Return the mean exposure of each origin's row at a lead."""
        leads = np.broadcast_to(lead, len(origins))
        means = np.empty(len(origins))
        for part in origins.dense_parts():
            total = origins[part].factors(leads[part]).total
            if total.shape[1] == 1:
                means[part] = total[:, 0]
            else:
                means[part] = (total * self.popularity).sum(axis=1)
        return means

    def outlook(
        self, origins: Origins, lead: np.ndarray | int, exposure: np.ndarray
    ) -> dict[str, np.ndarray]:
        """Describe each origin's row at a lead."""
        periods_left = np.zeros(1)
        if self.last_period is not None and origins.next_periods is not None:
            periods = origins.next_periods + lead - 1
            periods_left = np.maximum(self.last_period - periods, 0)
        return {
            "log_lead": np.log(lead),
            "is_next": np.equal(lead, 1),
            "nearness_to_end": (1 - _NEARNESS_GAIN) ** periods_left,
            "effects": np.log(np.maximum(exposure, _LEAST_EXPOSURE)),
        }

    def examples(self, origins: Origins, leads: np.ndarray) -> Examples:
        """Return cases for origins whose rows at these leads are in their block."""
        rows = origins.block.rows
        is_visit = mark_visits(rows)
        n_visits = np.cumsum(is_visit)
        targets = origins.rows + leads
        n_before = np.append(0, n_visits)  # the visits before each row
        has_come = n_before[targets] > n_before[origins.rows + 1]
        standing = np.where(is_visit[targets - 1], Standing.JUST_CAME, Standing.LAPSED)
        standing[~has_come] = Standing.AWAITED
        history = self.history(origins)
        outlook = self.outlook(origins, leads, self.exposure(origins, leads))
        return Examples.of(
            inputs=history | outlook | _standing_inputs(standing),
            facts=[is_visit[targets], _guess(history)],
            sequences=origins.block.sequence_numbers()[targets],
            kept=np.flatnonzero(rows.observed[targets]),
        )


def _standing_inputs(standing: np.ndarray | int) -> dict[str, np.ndarray]:
    return {
        "just_came": np.equal(standing, Standing.JUST_CAME),
        "lapsed": np.equal(standing, Standing.LAPSED),
    }


def _guess(history: Inputs) -> np.ndarray:
    return history["slow_odds"]


@dataclass(frozen=True)
class Activity:
    """A network that corrects each sequence's own rate of visits."""

    habits: Habits
    correction: Correction

    def chances(self, origins: Origins, horizon: int) -> np.ndarray:
        """Return (n_origins, horizon, n_standings): a visit's chance in each."""
        history = self.habits.history(origins)
        usual_size = self._usual_size(origins)
        chances = np.empty((len(origins), horizon, len(Standing)))
        for lead in range(1, horizon + 1):
            exposure = self.habits.exposure(origins, lead)
            inputs = history | self.habits.outlook(origins, lead, exposure)
            # However sure a sequence is, a tiny exposure leaves its row empty.
            ceiling = np.where(
                exposure < self._least_exposure, exposure * usual_size, 1
            )
            for standing in Standing:
                inputs |= _standing_inputs(standing)
                odds = _guess(history) + self.correction(inputs, len(origins))
                chances[:, lead - 1, standing] = np.minimum(expit(odds), ceiling)
        return chances

    @property
    def _least_exposure(self) -> float:
        """Return the exposure below which the network has learned nothing."""
        lowest = self.correction.lowest[self.correction.names.index("effects"), 0]
        return float(np.exp(lowest)) * _SUREST

    def _usual_size(self, origins: Origins) -> np.ndarray:
        """Return about how many columns each sequence's visits have had."""
        rows = origins.block.rows
        n_cells = running_totals(count_positive(rows), rows.bounds)[origins.rows]
        n_visits = Attendance.at(origins).n_visits
        return np.where(n_visits > 0, n_cells / np.maximum(n_visits, 1), 1)
