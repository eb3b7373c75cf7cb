"""Run chains side by side, within the machine's threads and memory."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
from joblib import Parallel, delayed, effective_n_jobs

from .._input.series import Series
from .._kernels import stride_of
from .._kernels.threads import allowed_threads, team_of, threads_for
from .._memory import require_memory
from .._model.likelihoods import Likelihood
from .._model.priors import Priors
from .chain import Chain, start_chain
from .gibbs import run_gibbs
from .memory import memory_needed
from .run import Run, Schedule
from .sgmcmc import run_sgmcmc

SOLVERS = {"gibbs": run_gibbs, "sgmcmc": run_sgmcmc}


@dataclass(frozen=True)
class Pilot:
    """A first run on the earlier rows."""

    n_rows: int
    n_iter: int


@dataclass(frozen=True)
class Job:
    """One fit: the data, the model, where its chains start and how they run."""

    series: Series
    priors: Priors
    likelihood: Likelihood
    schedule: Schedule
    chains: list[Chain] | None  # to continue; None starts new ones from the seed
    n_chains: int
    n_jobs: int | None
    n_threads: int | None
    seed: int
    # The first part of burn-in may leave out the later rows, to be judged on them.
    pilot: Pilot | None = None
    later_bytes: float = 0.0  # of what is built on the chains

    def __post_init__(self) -> None:
        sizes = self.series, self.priors, self.schedule, self.n_chains, self.n_at_once
        other = ", or solver='sgmcmc'" if self.schedule.solver == "gibbs" else ""
        require_memory(
            memory_needed(*sizes) + self.later_bytes,
            f"Use fewer layers, factors, columns, chains or iterations{other}.",
        )

    @property
    def n_at_once(self) -> int:
        """Return the number of chains that run at the same time."""
        return min(effective_n_jobs(self.n_jobs), self.n_chains)


def run_chains(job: Job) -> list[Run]:
    """Run every chain. The job's own chains are left as they were."""
    if job.n_chains == 1:
        return [_run_chain(job, 0)]
    if job.n_at_once > 1 and job.n_threads is None:
        job = replace(job, n_threads=max(allowed_threads() // job.n_at_once, 1))
    tasks = (delayed(_run_chain)(job, number) for number in range(job.n_chains))
    return Parallel(job.n_jobs)(tasks)


def _run_chain(job: Job, number: int) -> Run:
    series, priors, schedule = job.series, job.priors, job.schedule
    early = series if job.pilot is None else series.part(0, job.pilot.n_rows)
    if job.chains is None:
        chain = start_chain(early, priors, job.likelihood, job.seed, number)
    else:
        chain = job.chains[number].resumed(priors)
    if schedule.progress is not None and job.n_chains > 1:
        schedule = replace(schedule, progress=f"{schedule.progress}, chain {number}")
    n_rows = series.n_steps
    if schedule.solver == "sgmcmc":
        n_rows = min(n_rows, schedule.window)
    with team_of(threads_for(job.n_threads, work_of(series, priors, n_rows))) as team:
        solve = partial(SOLVERS[schedule.solver], chain, team=team)
        if job.pilot is None:
            run = solve(series, schedule)
        else:
            run = _after_pilot(solve, early, series, schedule, job.pilot.n_iter)
    return replace(run, posterior=run.posterior.by_weight())


def _after_pilot(
    solve: Callable[[Series, Schedule], Run],
    early: Series,
    series: Series,
    schedule: Schedule,
    n_iter: int,
) -> Run:
    """Spend the first iterations of burn-in on the early rows, and keep their means."""
    label = schedule.progress and f"{schedule.progress}, pilot"
    first = replace(schedule, n_iter=n_iter, n_burn_in=n_iter // 2, progress=label)
    rest = replace(
        schedule,
        n_iter=schedule.n_iter - n_iter,
        n_burn_in=schedule.n_burn_in - n_iter,
    )
    pilot, run = solve(early, first), solve(series, rest)
    pilot.trace["log_likelihood"] *= series.n_steps / early.n_steps
    trace = {name: np.append(pilot.trace[name], run.trace[name]) for name in run.trace}
    return replace(run, trace=trace, pilot=pilot.posterior)


def work_of(series: Series, priors: Priors, n_rows: int) -> float:
    """Estimate a sweep over n_rows rows, in units of one weight read."""
    width = stride_of(priors.widths[0])
    n_cells = series.summary.n_cells * n_rows / series.n_steps
    return n_cells * (width + 100) + 20 * width * series.n_features
