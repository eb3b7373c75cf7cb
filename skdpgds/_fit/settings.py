"""An estimator's parameters once they are checked, and the chains that they ask for."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from typing import Any

from .._inference.chains import Job, is_large
from .._inference.monitor import for_counts
from .._inference.run import Batching, BriefRun, Schedule
from .._input.series import Series, Summary
from .._model.likelihoods import choose_likelihood
from .._model.priors import Priors
from .._utils.arguments import generator
from .model import Model

# partial_fit takes this many steps for each window of rows, however they arrive.
_STEPS_PER_WINDOW = 8
# A Panel's batch has a non-zero cell for so many bottom loadings; enough to hide
# Python's cost; and at most this share of all.
_LOADINGS_PER_CELL, _LEAST_CELLS, _LARGEST_BATCH = 100, 2000, 0.25


@dataclass(frozen=True)
class Settings:
    """All that a fit needs beside the data."""

    priors: Priors
    likelihood: str
    schedule: Schedule
    max_iter: int  # which a stream's schedule does not show
    stops_if_large: bool  # what early_stopping="auto" leaves to the data
    season: Any
    n_chains: int
    n_jobs: int | None
    n_threads: int | None
    random_state: Any
    half_lives: tuple[float, ...] = ()
    # A regressor's:
    forecasts: bool = False
    blend: bool = False
    readout: Any = None

    def for_panel(self, series: Series) -> Settings:
        """Give SGMCMC batches that cost about as much as the step that follows them."""
        n_cells = max(
            series.n_features * self.priors.widths[0] / _LOADINGS_PER_CELL, _LEAST_CELLS
        )
        share = min(n_cells / max(series.summary.n_cells, 1), _LARGEST_BATCH)
        window = max(int(share * series.n_steps), self.schedule.window)
        return replace(
            self,
            schedule=replace(
                self.schedule,
                if_brief=BriefRun(2.0, 10, 25, 10, 20),
                batching=Batching(True, 50, 1 / 16, 3),
                window=window,
            ),
        )

    def for_stream(self, n_rows: int, continues: bool) -> Settings:
        """Return the settings of one call of partial_fit."""
        n_steps = _STEPS_PER_WINDOW * n_rows / self.schedule.window
        schedule = replace(
            self.schedule,
            n_iter=math.ceil(n_steps),
            n_burn_in=math.ceil(n_steps) // 2,
            streaming=True,
            continues=continues,
            pace=n_steps / math.ceil(n_steps),
            stops_early=False,
        )
        return replace(self, schedule=schedule, stops_if_large=False)

    def job(self, series: Series, summary: Summary, old: Model | None) -> Job:
        """Start chains, or go on with old ones. `summary` is that of all rows."""
        schedule = self.schedule
        if old is None:
            seed = int(generator(self.random_state).integers(2**63))
            likelihood = choose_likelihood(
                self.likelihood, summary, allow_bursts=schedule.if_brief is not None
            )
            if self.stops_if_large and is_large(summary, self.priors, likelihood):
                schedule = replace(schedule, stops_early=True)
        else:
            self._check_resumable(old)
            seed, likelihood = old.seed, old.best_posterior.likelihood
            likelihood.check(summary)
        return Job(
            series=series,
            priors=self.priors,
            likelihood=likelihood,
            schedule=for_counts(schedule, summary, likelihood),
            chains=old.chains if old else None,
            n_chains=self.n_chains,
            n_jobs=self.n_jobs,
            n_threads=self.n_threads,
            seed=seed,
        ).checked()

    def _check_resumable(self, old: Model) -> None:
        fitted = old.best_posterior.likelihood.name
        for name, was, now in (
            ("n_components", old.best_posterior.priors.widths, self.priors.widths),
            ("n_chains", len(old.chains), self.n_chains),
            ("likelihood", fitted, self.likelihood.replace("auto", fitted)),
        ):
            if was != now:
                raise ValueError(
                    f"The fit cannot be continued: {name} was {was!r} and is now "
                    f"{now!r}. Set it back, or fit with warm_start=False."
                )
