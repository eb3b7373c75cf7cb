"""Each candidate's chance of being in the next row, if that row is not empty."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from scipy.special import expit

from ..._blend.cases import Layout
from ..._blend.network import Network
from ..._inference.blocks import SequenceBlock
from ..._inference.posterior import Posterior
from ..._input.sequences import running_totals
from .candidates import Candidates
from .item_statistics import ItemStatistics
from .ranker_inputs import FactorsOf, cases_after
from .settings import SETTINGS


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
        return np.interp(chances, *self.calibration)

    def chances(
        self,
        posteriors: list[Posterior],
        components: np.ndarray,
        block: SequenceBlock,
        queries: np.ndarray,
        n_new: int,
        factors_of: FactorsOf,
    ) -> Iterator[tuple[Candidates, np.ndarray]]:
        """Yield the candidates after some rows, with at least n_new new ones each."""
        given = posteriors, components, block, queries, n_new, factors_of
        for found, cases in cases_after(self.item_statistics, self.layout, *given):
            logits = cases.input("guess").copy()
            inputs = cases.inputs.clip(self.lowest, self.highest, out=cases.inputs)
            logits += self.network(inputs)[0]
            chances = expit(logits[: len(found.columns)]).clip(1e-20, SETTINGS.surest)
            if n_new > SETTINGS.n_new:
                _extend(found, chances)
            yield found, chances


def _extend(found: Candidates, chances: np.ndarray) -> None:
    """Put new columns beyond the usual number after those, in the order of their score.

    The network has seen none like them, and a longer list must begin as a short one.
    """
    is_new = found.frequencies[0] == 0
    ranks = running_totals(1 * is_new, found.starts) * is_new
    usual, beyond = (
        is_new & (ranks <= SETTINGS.n_new),
        np.flatnonzero(ranks > SETTINGS.n_new),
    )
    least = np.minimum.reduceat(np.where(usual, chances, 1), found.starts[:-1])
    scores, last = found.model + found.moves, beyond - (ranks[beyond] - SETTINGS.n_new)
    chances[beyond] = (
        0.999 * least[found.owners[beyond]] * scores[beyond] / scores[last]
    )
