"""An estimator's parameters once they are checked, and the chains that they ask for."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from typing import Any

from .._inference.chains import Job, is_large
from .._inference.monitor import schedule_for_counts, with_thinning
from .._inference.run import Schedule
from .._input.series import Series, Summary
from .._model.likelihoods import choose_likelihood
from .._model.priors import Priors
from .._utils.arguments import generator
from .model import Model
from .sizing import USUAL_WIDTHS, Size, auto_widths, haste_for

# partial_fit takes this many steps for each window of rows, however they arrive.
_STEPS_PER_WINDOW = 8


@dataclass(frozen=True)
class Settings:
    """All that a fit needs beside the data."""

    priors: Priors
    auto_widths: bool
    likelihood: str
    schedule: Schedule
    max_iter: int  # which a stream's schedule does not show
    stops_if_large: bool  # what early_stopping="auto" leaves to the data
    season: Any
    n_chains: int
    n_jobs: int | None
    n_threads: int | None
    random_state: Any
    allow_bursts: bool = False  # likelihood="auto" may be the negative binomial
    half_lives: tuple[float, ...] = ()
    store_states: bool = True  # whether the model keeps anything of single rows
    keep_draws: int = 0  # from each chain
    for_features: bool = True  # which a readout needs too, and a forecast does not
    # A regressor's:
    forecasts: bool = False
    blend: bool = False
    readout: Any = None

    @property
    def is_wide(self) -> bool:
        """Tell whether "auto" has chosen a wide layer, and may economise on it."""
        return self.auto_widths and self.priors.widths[0] > USUAL_WIDTHS[0]

    def sized(self, size: Size, previous: Model | None) -> Settings:
        """Suit the priors to the data. What a first fit has chosen stays."""
        if previous is None:
            widths = auto_widths(size, for_features=self.for_features)
            priors = replace(self.priors, haste=haste_for(size.n_rows))
        else:
            fitted = previous.best_posterior.priors
            widths = fitted.widths
            priors = replace(
                self.priors, haste=fitted.haste, filter_rounds=fitted.filter_rounds
            )
        # Another depth is left for `job` to refuse.
        if self.auto_widths and len(widths) == len(priors.widths):
            priors = replace(priors, widths=widths)
        return replace(self, priors=priors)

    def for_stream(self, n_rows: int, *, continues: bool) -> Settings:
        """Return the settings of one call of partial_fit."""
        n_steps = _STEPS_PER_WINDOW * n_rows / self.schedule.window
        # To have enough draws after burn-in, a short stretch takes smaller steps.
        n_iter = max(math.ceil(n_steps), 2 * self.keep_draws)
        schedule = replace(
            self.schedule,
            n_iter=n_iter,
            n_burn_in=n_iter // 2,
            streaming=True,
            continues=continues,
            pace=n_steps / n_iter,
            stops_early=False,
        )
        return replace(self, schedule=schedule, stops_if_large=False)

    def job(self, series: Series, summary: Summary, previous: Model | None) -> Job:
        """Start chains, or go on with a model's. `summary` is that of all rows."""
        schedule = self.schedule
        if previous is None:
            seed = int(generator(self.random_state).integers(2**63))
            likelihood = choose_likelihood(
                self.likelihood, summary, allow_bursts=self.allow_bursts
            )
            if self.stops_if_large and is_large(summary, self.priors, likelihood):
                schedule = replace(schedule, stops_early=True)
        else:
            self._check_resumable(previous)
            seed = previous.seed
            likelihood = previous.best_posterior.likelihood
            likelihood.check(summary)
        schedule = schedule_for_counts(schedule, summary, likelihood)
        schedule = with_thinning(
            schedule, self.keep_draws, with_states=self.store_states
        )
        return Job(
            series=series,
            priors=self.priors,
            likelihood=likelihood,
            schedule=schedule,
            chains=previous.chains if previous else None,
            n_chains=self.n_chains,
            n_jobs=self.n_jobs,
            n_threads=self.n_threads,
            seed=seed,
        ).checked()

    def _check_resumable(self, previous: Model) -> None:
        _check_unchanged("n_components", previous.widths, self.priors.widths)
        _check_unchanged("n_chains", len(previous.chains), self.n_chains)
        if self.likelihood != "auto":
            fitted = previous.best_posterior.likelihood.name
            _check_unchanged("likelihood", fitted, self.likelihood)


def _check_unchanged(name: str, was: Any, now: Any) -> None:
    if was != now:
        raise ValueError(
            f"The fit cannot be continued: {name} was {was!r} and is now "
            f"{now!r}. Set it back, or fit with warm_start=False."
        )
