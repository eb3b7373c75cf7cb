"""What the ranker reads of each candidate. Saved rankers know the inputs by name."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from ..._effects.effects import Factors
from ..._inference.posterior import Posterior
from ..._kernels import pad
from .candidates import Candidates, ScoreWeights, Scoring, candidates_after
from .item_statistics import ItemStatistics
from .next_mix import all_components, next_mix
from .origins import Origins
from .settings import SETTINGS
from .trends import Timing, Trends
from .visits import Attendance

# After so many visits, the first guess trusts a sequence as much as the model.
_VISITS_FOR_EQUAL_TRUST = 2
_PRIOR_SINGLES = 0.5  # so that no sequence is beyond trying a new column
# These keep the logs among the inputs finite.
_LEAST_GUESS = 1e-6
_LARGEST_GUESS = 0.99
_LEAST_EXPECTED = 1e-4
_LEAST_EXPOSURE = 1e-3
_LEAST_N_COLUMNS = 0.1
_LEAST_WEIGHT = 0.02  # of a recent average, below which it says nothing of a size


@dataclass(frozen=True)
class Describer:
    """Lists candidates and describes them, from what the fit has learned."""

    posteriors: list[Posterior]
    statistics: ItemStatistics
    trends: Trends
    weights: ScoreWeights

    def cases(
        self,
        origins: Origins,
        lead: np.ndarray | int,
        *,
        n_extra: int = 0,
        allowed: np.ndarray | None = None,
        with_new_scores: bool = False,
    ) -> Iterator[Cases]:
        """Yield the candidates in parts. The keywords are those of `Scoring`."""
        leads = np.broadcast_to(lead, len(origins))
        timing = self.trends.timing(origins, leads)
        scoring = replace(
            self._scoring,
            mixes=next_mix(
                self.statistics.mix_weights, self.posteriors, origins, leads
            ),
            table_of_query=timing.tables,
            n_extra=n_extra,
        )
        if allowed is not None:
            scoring = replace(scoring, allowed=pad(allowed[None]))
        attendance = Attendance.at(origins)
        for candidates in candidates_after(
            origins, scoring, with_new_scores=with_new_scores
        ):
            part = candidates.origins
            yield Cases(
                describer=self,
                candidates=candidates,
                attendance=attendance[part],
                factors=origins[part].factors(leads[part]),
                leads=leads[part],
                timing=timing[part],
            )

    @cached_property
    def shares(self) -> dict[str, np.ndarray]:
        """Return (n_tables, n_features) popularity. The first table has no trend."""
        usual = self.statistics.popularity.astype(np.float32)
        trends = self.trends
        return {
            "overall": np.vstack([usual, trends.overall]),
            "recent": np.vstack([usual, trends.recent]),
            "latest": np.vstack([usual, trends.latest]),
        }

    @cached_property
    def column_inputs(self) -> dict[str, np.ndarray]:
        """Return the inputs that depend on the column and the trends alone."""
        overall, recent, latest = self.shares.values()
        return {
            "popularity": np.log(overall),
            "recent_trend": np.log(recent / overall),
            "latest_trend": np.log(latest / recent),
        }

    @cached_property
    def _scoring(self) -> Scoring:
        statistics = self.statistics
        recent = self.shares["recent"]
        # The model and the links know the popularity of the rows that they have seen.
        trends = recent / recent[0]
        return Scoring(
            mixes=np.empty((0, 0), np.float32),
            components=pad(all_components(self.posteriors)),
            followers=statistics.followers.cells,
            neighbours=statistics.neighbours.cells,
            weights=self.weights,
            trends=pad(trends),
            popular=pad(self.weights.popularity * self.shares["latest"]),
            table_of_query=np.empty(0, np.int64),
            n_new=SETTINGS.n_new,
            n_extra=0,
            allowed=pad(np.ones((1, recent.shape[1]))),
        )


@dataclass(frozen=True)
class Cases:
    """Some origins' candidates, with first guesses and inputs for each cell."""

    describer: Describer
    candidates: Candidates
    # For each origin:
    attendance: Attendance
    factors: Factors  # of the row to forecast
    leads: np.ndarray
    timing: Timing

    def __len__(self) -> int:
        return len(self.candidates.columns)

    @cached_property
    def exposure(self) -> np.ndarray:
        """Return each cell's exposure, or one value that stands for all."""
        total = np.maximum(self.factors.total, _LEAST_EXPOSURE)
        if (total == 1).all():
            return np.ones(1, np.float32)
        return self.candidates.read(total).astype(np.float32)

    @cached_property
    def _visit_size(self) -> np.ndarray:
        """A sequence's frequencies add up to the mean number of columns in a visit."""
        return self._count_columns(self.candidates.frequency("overall"))

    @property
    def novelty(self) -> np.ndarray:
        """Guess how many new columns each origin's next visit has.

        As Good and Turing did: so many as had been new to each earlier visit, had that
        one come last. They are the columns that have occurred just once.
        """
        candidates = self.candidates
        n_visits = np.maximum(self.attendance.n_visits, 1)
        n_occurrences = candidates.frequency("overall") * candidates.spread(n_visits)
        n_single = candidates.add_up(np.rint(n_occurrences) == 1)
        return (n_single + _PRIOR_SINGLES) / n_visits

    @cached_property
    def _usual_sizes(self) -> np.ndarray:
        return self._of_column(self.describer.statistics.sizes)

    def _count_columns(self, weights: np.ndarray) -> np.ndarray:
        return self.candidates.add_up(weights) + _LEAST_N_COLUMNS

    def _of_column(self, values: np.ndarray) -> np.ndarray:
        return values[self.candidates.columns].astype(np.float32)

    def _chance_guess(self, scores: np.ndarray) -> np.ndarray:
        """Move from what shares of a visit say to the sequence's own frequency."""
        candidates = self.candidates
        n_visits = self.attendance.n_visits
        expected = scores * candidates.spread(self._visit_size)
        trust = candidates.spread(n_visits / (n_visits + _VISITS_FOR_EQUAL_TRUST))
        slow_frequency = candidates.frequency("slow")
        guess = trust * slow_frequency + (1 - trust) * expected / (1 + expected)
        return guess.clip(_LEAST_GUESS, _LARGEST_GUESS)

    @cached_property
    def _usual_chance(self) -> np.ndarray:
        return self._chance_guess(self.candidates.scores)

    @cached_property
    def _exposed_chance(self) -> np.ndarray:
        if len(self.exposure) == 1 and self.exposure[0] == 1:
            return self._usual_chance
        chance = -np.expm1(self.exposure * np.log1p(-self._usual_chance))
        return np.minimum(chance, _LARGEST_GUESS)

    @cached_property
    def odds_guess(self) -> np.ndarray:
        """Return the first guess at each cell's log-odds of occurring."""
        return _log_odds(self._exposed_chance)

    @cached_property
    def inputs(self) -> dict[str, np.ndarray]:
        """Describe each cell by arrays that broadcast to (n_cells,)."""
        candidates = self.candidates
        attendance = self.attendance
        statistics = self.describer.statistics
        of_origin = candidates.spread
        frequency = candidates.frequency("overall")
        fast_frequency = candidates.frequency("fast")
        had = frequency > 0
        visit_size = of_origin(self._visit_size)
        # The variety is near one if no column has come twice, and falls with repeats.
        n_cells = self._visit_size * np.maximum(attendance.n_visits, 1)
        variety = self._count_columns(had) / n_cells
        in_tables = (
            of_origin(self.timing.tables * len(statistics.sizes)) + candidates.columns
        )
        by_table = self.describer.column_inputs.items()
        return {
            "one": np.ones(1),
            "guess": _log_odds(self._chance_guess(candidates.model_scores)),
            # The column in this sequence.
            "had": had,
            "occurrences": np.log1p(frequency * of_origin(attendance.n_visits)),
            "frequency": np.sqrt(frequency),
            "slow_frequency": np.sqrt(candidates.frequency("slow")),
            "fast_frequency": np.sqrt(fast_frequency),
            "in_last_visit": candidates.frequency("last_visit"),
            "level": np.sqrt(candidates.level("slow_average") / self._usual_sizes),
            # The column in other sequences.
            "model": np.log(candidates.model_scores * visit_size + _LEAST_EXPECTED),
            "moves": np.sqrt(candidates.follower_scores),
            "neighbours": np.sqrt(candidates.neighbour_scores),
            "score": np.log(candidates.scores * visit_size + _LEAST_EXPECTED),
            "repeats": np.log(self._of_column(statistics.repeat_rates)),
            **{name: values.ravel()[in_tables] for name, values in by_table},
            # The sequence as a whole.
            "visits": of_origin(np.log1p(attendance.n_visits)),
            "age": of_origin(np.log1p(attendance.age)),
            "silence": of_origin(np.log1p(attendance.silence)),
            "size": np.log(visit_size),
            "recent_size": of_origin(np.log(self._count_columns(fast_frequency))),
            "variety": of_origin(np.log(variety)),
            # The row to forecast.
            "effects": np.log(self.exposure),
            "log_lead": of_origin(np.log(self.leads, dtype=np.float32)),
            "is_later": of_origin(self.timing.is_later),
            "has_trends": of_origin(self.timing.tables > 0),
            "gap": of_origin(np.log(np.maximum(self.timing.gaps, 1), dtype=np.float32)),
        }

    @cached_property
    def _size_ratios(self) -> tuple[np.ndarray, np.ndarray]:
        """Return the sequence's values over the usual ones: in all, and by cell."""
        candidates = self.candidates
        attendance = self.attendance
        n_occurrences = candidates.frequency("overall")
        n_occurrences = n_occurrences * candidates.spread(attendance.n_visits)
        totals = candidates.level("running_mean") / self._usual_sizes
        totals *= candidates.spread(attendance.n_observed)
        # Each is shrunk by one occurrence: the sequence to one, and a cell to that.
        whole = (candidates.add_up(totals) + 1) / (candidates.add_up(n_occurrences) + 1)
        whole = candidates.spread(whole)
        return whole, (totals + whole) / (n_occurrences + 1)

    @cached_property
    def size_guess(self) -> np.ndarray:
        """Return the first guess at each cell's mean, given that it occurs.

        It takes the part of the exposure that the chance of occurring cannot.
        """
        _, ratio = self._size_ratios
        gain = self.exposure * self._usual_chance / self._exposed_chance
        return self._usual_sizes * ratio * gain

    @cached_property
    def size_inputs(self) -> dict[str, np.ndarray]:
        """Return the inputs, and more that bear on sizes alone."""
        candidates = self.candidates
        whole, ratio = self._size_ratios
        usual = self._usual_sizes * ratio
        unit = self.describer.posteriors[0].likelihood.unit
        inputs = {
            "usual_size": np.log(self._usual_sizes / unit),
            "sequence_ratio": np.log(whole),
            "cell_ratio": np.log(ratio / whole),
        }
        for level, frequency in (
            ("last_row", "last_visit"),
            ("fast_average", "fast"),
            ("slow_average", "slow"),
        ):
            # A level is about its frequency times the size, while a sequence comes.
            scaled = candidates.level(level) / usual
            weight = candidates.frequency(frequency)
            rate = candidates.add_up(scaled) / self._count_columns(weight)
            expected = weight * candidates.spread(rate) + _LEAST_WEIGHT
            inputs[f"{level}_ratio"] = np.log((scaled + _LEAST_WEIGHT) / expected)
            inputs[f"{level}_rate"] = candidates.spread(np.log(rate + _LEAST_WEIGHT))
        return self.inputs | inputs


def _log_odds(chances: np.ndarray) -> np.ndarray:
    return np.log(chances / (1 - chances))
