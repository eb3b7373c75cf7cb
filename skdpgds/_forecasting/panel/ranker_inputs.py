"""What the ranker reads of each candidate."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from functools import partial

import numpy as np

from ..._blend.cases import Cases, Layout
from ..._effects.effects import Factors
from ..._inference.blocks import SequenceBlock
from ..._inference.posterior import Posterior
from ..._input.sequences import position_in_sequence, running_totals
from .candidates import Candidates, Scoring, candidates_after
from .item_statistics import ItemStatistics, occurrences
from .settings import SETTINGS

FactorsOf = Callable[[slice], Factors]  # of the rows after some queries


def cases_after(
    item_statistics: ItemStatistics,
    layout: Layout | None,
    posteriors: list[Posterior],
    components: np.ndarray,
    block: SequenceBlock,
    queries: np.ndarray,
    n_new: int,
    factors_of: FactorsOf,
) -> Iterator[tuple[Candidates, Cases]]:
    rows, mixes = block.rows, item_statistics.next_mix(posteriors, block, queries)
    scoring = Scoring(
        mixes.astype(np.float32),
        components,
        item_statistics.moves,
        max(n_new, SETTINGS.n_new),
    )
    is_visit, steps = np.diff(occurrences(rows).indptr) > 0, np.arange(len(rows))
    ages = position_in_sequence(rows.bounds)
    latest = np.maximum.accumulate(np.where(is_visit | (ages == 0), steps, 0))
    counts = running_totals(1 * is_visit, rows.bounds), ages, steps - latest
    by_query = np.array([each[queries] for each in counts], np.float32)
    for found in candidates_after(rows, queries, scoring):
        inputs = _inputs(item_statistics, found, *by_query[:, found.queries])
        logs = np.log(np.maximum(factors_of(found.queries).total, 1e-3))
        inputs["effects"] = (
            logs[found.owners, found.columns % logs.shape[1]]
            if logs.any()
            else np.zeros(1)
        )
        yield (
            found,
            Cases.of(
                found.columns.shape,
                layout,
                inputs=inputs,
                terms={},
                penalties={},
                directions={},
                scales={},
            ),
        )


def _inputs(
    item_statistics: ItemStatistics,
    found: Candidates,
    n_visits: np.ndarray,
    ages: np.ndarray,
    silences: np.ndarray,
) -> dict[str, np.ndarray]:
    """Describe each candidate. A visit is a row that is not empty."""
    (ever, slow, fast, last), lengths = found.frequencies, np.diff(found.starts)
    each, had = partial(np.repeat, repeats=lengths), ever > 0
    size, recent_size, n_own = (
        np.add.reduceat(x, found.starts[:-1], dtype=np.float32) + 0.1
        for x in (ever, fast, had)
    )
    popularity, repeats, sizes = (
        x[found.columns].astype(np.float32)
        for x in (
            item_statistics.popularity,
            item_statistics.repeats,
            item_statistics.sizes,
        )
    )
    expected, trust = found.model * each(size), each(n_visits / (n_visits + 2))
    guess = (trust * slow + (1 - trust) * expected / (1 + expected)).clip(1e-6, 0.99)
    return {
        "one": np.ones(1),
        "guess": np.log(guess / (1 - guess)),
        "had": had,
        "occurrences": np.log1p(ever * each(n_visits)),
        "frequency": np.sqrt(ever),
        "slow_frequency": np.sqrt(slow),
        "fast_frequency": np.sqrt(fast),
        "in_last_visit": last,
        "level": np.sqrt(found.levels[2] / sizes),
        "model": np.log(expected + 1e-4),
        "moves": np.sqrt(found.moves),
        "popularity": np.log(popularity),
        "repeats": np.log(repeats),
        "visits": each(np.log1p(n_visits)),
        "age": each(np.log1p(ages)),
        "silence": each(np.log1p(silences)),
        "size": each(np.log(size)),
        "recent_size": each(np.log(recent_size)),
        "variety": each(np.log(n_own / (size * np.maximum(n_visits, 1)))),
    }
