"""What the ranker reads of each candidate. Saved rankers know the inputs by name."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np

from ..._blend.cases import Cases, Layout
from ..._effects.effects import Factors
from ..._inference.blocks import SequenceBlock
from ..._inference.posterior import Posterior
from ..._input.rows import Rows
from ..._input.sequences import position_in_sequence, running_totals
from .candidates import Candidates, Scoring, candidates_after
from .item_statistics import ItemStatistics
from .next_mix import next_mix
from .visits import mark_visits

# After so many visits, the first guess trusts a sequence as much as the model.
_VISITS_FOR_EQUAL_TRUST = 2
# These keep the logs among the inputs finite.
_LEAST_GUESS = 1e-6
_LARGEST_GUESS = 0.99
_LEAST_EXPECTED = 1e-4
_LEAST_EXPOSURE = 1e-3
_LEAST_N_COLUMNS = 0.1


@dataclass(frozen=True)
class Queries:
    """Rows of a block after which columns are ranked, and the model that read them."""

    posteriors: list[Posterior]
    components: np.ndarray  # (K, n_features): those of all chains, padded
    block: SequenceBlock
    rows: np.ndarray  # (n_queries,), increasing
    n_new: int  # candidates that a sequence has not had; at least SETTINGS.n_new
    next_factors: Callable[[slice], Factors]  # of the rows after some of the queries


@dataclass(frozen=True)
class _Activity:
    """How active each query's sequence has been. Every array is (n_queries,)."""

    n_visits: np.ndarray
    age: np.ndarray  # rows since the sequence's first
    silence: np.ndarray  # rows since its latest visit

    @classmethod
    def at(cls, rows: Rows, queries: np.ndarray) -> _Activity:
        is_visit = mark_visits(rows)
        n_visits = running_totals(is_visit.astype(np.int64), rows.bounds)
        age = position_in_sequence(rows.bounds)
        row_numbers = np.arange(len(rows))
        # A silence never reaches back into the sequence before.
        starts_silence = is_visit | (age == 0)
        latest = np.maximum.accumulate(np.where(starts_silence, row_numbers, 0))
        return cls(
            n_visits=n_visits[queries].astype(np.float32),
            age=age[queries].astype(np.float32),
            silence=(row_numbers - latest)[queries].astype(np.float32),
        )

    def __getitem__(self, part: slice) -> _Activity:
        return _Activity(self.n_visits[part], self.age[part], self.silence[part])


def cases_after(
    queries: Queries, statistics: ItemStatistics, layout: Layout | None = None
) -> Iterator[tuple[Candidates, Cases]]:
    """Yield the candidates in parts, with a case for each.

    A trained ranker gives its `layout`, and is shown only the inputs in that.
    """
    block = queries.block
    mixes = next_mix(statistics.mix_weights, queries.posteriors, block, queries.rows)
    scoring = Scoring(
        mixes=mixes.astype(np.float32),
        components=queries.components,
        item_transitions=statistics.item_transitions,
        n_new=queries.n_new,
    )
    activity = _Activity.at(block.rows, queries.rows)
    for candidates in candidates_after(block.rows, queries.rows, scoring):
        part = candidates.queries
        inputs = _inputs(candidates, statistics, activity[part])
        inputs["effects"] = _log_exposure(candidates, queries.next_factors(part))
        cases = Cases.of(
            candidates.columns.shape,
            layout,
            inputs=inputs,
            terms={},
            penalties={},
            directions={},
            scales={},
        )
        yield candidates, cases


def _inputs(
    candidates: Candidates, statistics: ItemStatistics, activity: _Activity
) -> dict[str, np.ndarray]:
    """Describe each candidate by arrays that broadcast to (n_cells,)."""
    n_candidates = np.diff(candidates.starts)

    def of_query(values: np.ndarray) -> np.ndarray:
        return np.repeat(values, n_candidates)

    def of_column(values: np.ndarray) -> np.ndarray:
        return values[candidates.columns].astype(np.float32)

    def count_columns(weights: np.ndarray) -> np.ndarray:
        totals = np.add.reduceat(weights, candidates.starts[:-1], dtype=np.float32)
        return totals + _LEAST_N_COLUMNS

    n_visits = activity.n_visits
    frequency = candidates.frequency("overall")
    slow_frequency = candidates.frequency("slow")
    fast_frequency = candidates.frequency("fast")
    had = frequency > 0

    # A sequence's frequencies add up to the mean number of columns in its visits.
    visit_size = count_columns(frequency)
    recent_visit_size = count_columns(fast_frequency)
    # The variety is near one if no column has come twice, and falls with each repeat.
    variety = count_columns(had) / (visit_size * np.maximum(n_visits, 1))

    # The first guess at the chance moves from the model's to the sequence's own.
    expected = candidates.model_scores * of_query(visit_size)
    trust = of_query(n_visits / (n_visits + _VISITS_FOR_EQUAL_TRUST))
    guess = trust * slow_frequency + (1 - trust) * expected / (1 + expected)
    guess = guess.clip(_LEAST_GUESS, _LARGEST_GUESS)

    return {
        "one": np.ones(1),
        "guess": np.log(guess / (1 - guess)),
        # The column in this sequence.
        "had": had,
        "occurrences": np.log1p(frequency * of_query(n_visits)),
        "frequency": np.sqrt(frequency),
        "slow_frequency": np.sqrt(slow_frequency),
        "fast_frequency": np.sqrt(fast_frequency),
        "in_last_visit": candidates.frequency("last_visit"),
        "level": np.sqrt(
            candidates.level("slow_average") / of_column(statistics.sizes)
        ),
        # The column in other sequences.
        "model": np.log(expected + _LEAST_EXPECTED),
        "moves": np.sqrt(candidates.transition_scores),
        "popularity": np.log(of_column(statistics.popularity)),
        "repeats": np.log(of_column(statistics.repeat_rates)),
        # The sequence as a whole.
        "visits": of_query(np.log1p(n_visits)),
        "age": of_query(np.log1p(activity.age)),
        "silence": of_query(np.log1p(activity.silence)),
        "size": of_query(np.log(visit_size)),
        "recent_size": of_query(np.log(recent_visit_size)),
        "variety": of_query(np.log(variety)),
    }


def _log_exposure(candidates: Candidates, factors: Factors) -> np.ndarray:
    """Return the log of each candidate's exposure, or one zero that stands for all."""
    logs = np.log(np.maximum(factors.total, _LEAST_EXPOSURE))
    return candidates.read(logs) if logs.any() else np.zeros(1)
