"""A chain whose sweeps can be timed without the rest of a fit."""

from typing import Any
from unittest.mock import patch

import numpy as np
from common import PAPER_LAYERS

from skdpgds import _kernels
from skdpgds._inference.chain import start_chain
from skdpgds._inference.gibbs import starting_path
from skdpgds._inference.partition import Partition
from skdpgds._inference.sums import Sums
from skdpgds._inference.sweep import Sweeper
from skdpgds._input.matrices import read_series
from skdpgds._kernels.threads import team_of
from skdpgds._model.likelihoods import Poisson
from skdpgds._model.priors import Priors


class Sweeps:
    """A burnt-in chain whose sweeps can be timed alone.

    They add to the posterior means, as a fit's sweeps do after burn-in.
    """

    def __init__(
        self,
        X: np.ndarray,
        n_burn_in: int = 300,
        widths: tuple[int, ...] = PAPER_LAYERS,
        exposure: Any = None,
    ) -> None:
        series, team = read_series(X), _kernels.core.Team()
        series = series if exposure is None else series.exposed(exposure)
        chain, rows = (
            start_chain(
                series, Priors(widths=widths, persistence=None), Poisson(), 0, 0
            ),
            series.all_rows(),
        )
        path = starting_path(chain, series, rows, team)
        self.sweeper = Sweeper(Partition(path, rows, team), chain.generator())
        self.sums = Sums(path, matrices=True, theta=True)
        self.run(n_burn_in)

    def run(self, n_sweeps: int, n_threads: int = 1, core: Any = None) -> None:
        """Sweep, with the kernels in use or with another build."""
        with (
            patch.object(_kernels, "core", core or _kernels.core),
            team_of(n_threads) as team,
        ):
            self.sweeper.team = self.sweeper.partition.team = team
            for _ in range(n_sweeps):
                self.sweeper.sweep(self.sums)
