"""Each candidate's chance of being in the next row, if that row is not empty."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from scipy.special import expit

from ..._blend.cases import Layout
from ..._blend.network import Network
from ..._input.sequences import running_totals
from .candidates import Candidates
from .item_statistics import ItemStatistics
from .ranker_inputs import Queries, cases_after
from .settings import SETTINGS

_LEAST_CHANCE = 1e-20  # Only positive chances are ranked.
_JUST_BELOW = 0.999  # a factor that rules out a tie


@dataclass(frozen=True)
class Ranker:
    """A network that corrects a first guess at each candidate's log-odds."""

    item_statistics: ItemStatistics
    network: Network
    layout: Layout
    lowest: np.ndarray  # (n_inputs, 1): the range that it has learned from
    highest: np.ndarray
    calibration: np.ndarray  # (2, n): its chances, and the shares of hits at them

    def calibrated(self, chances: np.ndarray) -> np.ndarray:
        """Correct chances, keeping their order."""
        predicted, observed = self.calibration
        return np.interp(chances, predicted, observed)

    def chances(self, queries: Queries) -> Iterator[tuple[Candidates, np.ndarray]]:
        """Yield the candidates in parts, with their chances before calibration."""
        for candidates, cases in cases_after(
            queries, self.item_statistics, self.layout
        ):
            # The guess is copied first, since only the network's inputs are clipped.
            logits = cases.input("guess").copy()
            cases.inputs.clip(self.lowest, self.highest, out=cases.inputs)
            (correction,) = self.network(cases.inputs)
            logits += correction
            n_cells = len(candidates.columns)  # The rest is padding.
            chances = expit(logits[:n_cells]).clip(_LEAST_CHANCE, SETTINGS.max_chance)
            if queries.n_new > SETTINGS.n_new:
                _put_extra_columns_last(candidates, chances)
            yield candidates, chances


def _put_extra_columns_last(candidates: Candidates, chances: np.ndarray) -> None:
    """Put new columns beyond the usual number after those, in the order of their score.

    The network has seen none like them, and a longer list must begin as a short one.
    """
    is_new = candidates.is_new
    # A query's new columns come after its others, by falling score. The best has rank
    # one, and a column that is not new has rank zero.
    ranks = running_totals(is_new.astype(np.int64), candidates.starts)
    ranks[~is_new] = 0
    is_usual = is_new & (ranks <= SETTINGS.n_new)
    least_usual_chance = np.minimum.reduceat(
        np.where(is_usual, chances, 1), candidates.starts[:-1]
    )
    extra = np.flatnonzero(ranks > SETTINGS.n_new)
    last_usual = extra - (ranks[extra] - SETTINGS.n_new)
    scores = candidates.model_scores + candidates.transition_scores
    ceilings = _JUST_BELOW * least_usual_chance[candidates.query_of_cell[extra]]
    chances[extra] = ceilings * scores[extra] / scores[last_usual]
