"""Run chains side by side, within the machine's threads and memory."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
from joblib import Parallel, delayed, effective_n_jobs

from .._input.series import Series, Summary
from .._kernels import stride_of
from .._kernels.threads import allowed_threads, team_of, threads_for
from .._model.likelihoods import Likelihood, Poisson
from .._model.priors import Priors
from .._utils.memory import require_memory
from .chain import Chain, start_chain
from .gibbs import run_gibbs
from .memory import memory_needed
from .run import BriefRun, Run, Schedule
from .seeds import LARGE_COUNT, usual_count
from .sgmcmc import run_sgmcmc

SOLVERS = {"gibbs": run_gibbs, "sgmcmc": run_sgmcmc}
_LARGE_SWEEP = 200_000  # in tokens, of which a gamma draw costs four; about 2 ms
_SPARSE = 1 / 3  # of the cells are non-zero, at most


@dataclass(frozen=True)
class HoldoutFit:
    """A first run that leaves some rows out, to be judged on them."""

    series: Series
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
    holdout_fit: HoldoutFit | None = None  # the first part of burn-in
    later_bytes: float = 0.0  # of what is built on the chains
    solver: Callable[..., Run] | None = None  # in place of the schedule's own

    def checked(self) -> Job:
        """Refuse a job that cannot fit in memory. Call this before it takes any."""
        sizes = self.series, self.priors, self.schedule, self.n_chains, self.n_at_once
        other = ", or solver='sgmcmc'" if self.schedule.solver == "gibbs" else ""
        require_memory(
            memory_needed(*sizes) + self.later_bytes,
            f"Use fewer layers, factors, columns, chains or iterations{other}.",
        )
        return self

    @property
    def n_at_once(self) -> int:
        """Return the number of chains that run at the same time."""
        return min(effective_n_jobs(self.n_jobs), self.n_chains)


def run_chains(job: Job) -> list[Run]:
    """Run every chain. The job's own chains are left as they were."""
    job, runs = job.checked(), []
    if job.n_chains == 1 or job.schedule.stops_early:
        # All traces have one length, so the first chain decides where the others stop.
        runs = [_run_chain(job, 0)]
        job = _as_long_as(job, runs[0])
    if len(runs) == job.n_chains:
        return runs
    if job.n_at_once > 1 and job.n_threads is None:
        job = replace(job, n_threads=max(allowed_threads() // job.n_at_once, 1))
    numbers = range(len(runs), job.n_chains)
    return runs + Parallel(job.n_jobs)(delayed(_run_chain)(job, n) for n in numbers)


def _as_long_as(job: Job, run: Run) -> Job:
    schedule = replace(
        job.schedule,
        n_iter=len(run.trace["delta"]),
        n_burn_in=run.n_burn_in,
        stops_early=False,
    )
    return replace(job, schedule=schedule)


def _run_chain(job: Job, number: int) -> Run:
    series, priors, schedule = job.series, job.priors, job.schedule
    early = series if job.holdout_fit is None else job.holdout_fit.series
    if job.chains is not None:
        chain = job.chains[number].resumed(priors)
    elif schedule.brief is None:
        chain = start_chain(early, priors, job.likelihood, job.seed, number)
    elif _has_bursts(job):
        chain = _start_from_occurrences(job, early, number, schedule.brief)
    else:
        mass = schedule.brief.start_mass
        chain = start_chain(early, priors, job.likelihood, job.seed, number, mass)
    if schedule.progress is not None and job.n_chains > 1:
        schedule = replace(schedule, progress=f"{schedule.progress}, chain {number}")
    n_rows = series.n_steps
    if schedule.solver == "sgmcmc":
        n_rows = min(n_rows, schedule.window)
    with team_of(threads_for(job.n_threads, work_of(series, priors, n_rows))) as team:
        solve = partial(job.solver or SOLVERS[schedule.solver], chain, team=team)
        if job.holdout_fit is None:
            run = solve(series, schedule)
        else:
            run = _after_holdout_fit(
                solve, early, series, schedule, job.holdout_fit.n_iter
            )
    if chain.order is None:
        weights = run.posterior.factor_weights()
        chain.order = [np.argsort(-each, kind="stable") for each in weights]
    return replace(run, posterior=run.posterior.reordered(chain.order))


def _has_bursts(job: Job) -> bool:
    """Tell whether counts come in bursts, and so seldom that occurring says much."""
    summary, likelihood = job.series.summary, job.likelihood
    is_sparse = summary.n_positive.sum() < _SPARSE * summary.n_observed.sum()
    small = usual_count(summary, likelihood) <= LARGE_COUNT
    return bool(likelihood.retunes and is_sparse and small)


def _start_from_occurrences(
    job: Job, series: Series, number: int, brief: BriefRun
) -> Chain:
    """Warm up on which columns occur, so that no burst can claim a factor."""
    matrix = series.take(np.arange(series.n_steps)).matrix
    matrix.data = np.sign(matrix.data)
    series = Series(matrix, series.bounds, exposure=series.exposure)
    chain = start_chain(
        series, job.priors, Poisson(), job.seed, number, brief.start_mass
    )
    label = job.schedule.progress and f"{job.schedule.progress}, occurrences"
    sweeps = replace(
        job.schedule, n_iter=brief.n_occurrence_sweeps, n_burn_in=0, progress=label
    )
    work = work_of(series, job.priors, series.n_steps)
    with team_of(threads_for(job.n_threads, work)) as team:
        run_gibbs(chain, series, sweeps, team)
    chain.likelihood, chain.checksum = job.likelihood, 0
    return chain


def _after_holdout_fit(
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
    holdout_fit, run = solve(early, first), solve(series, rest)
    holdout_fit.trace["log_likelihood"] *= series.n_steps / early.n_steps
    trace = {
        name: np.append(holdout_fit.trace[name], run.trace[name]) for name in run.trace
    }
    n_burn_in = n_iter + run.n_burn_in
    return replace(
        run, trace=trace, n_burn_in=n_burn_in, holdout_fit=holdout_fit.posterior
    )


def work_of(series: Series, priors: Priors, n_rows: int) -> float:
    """Estimate a sweep over n_rows rows, in units of one weight read."""
    width = stride_of(priors.widths[0])
    n_cells = series.summary.n_cells * n_rows / series.n_steps
    return n_cells * (width + 100) + 20 * width * series.n_features


def is_large(summary: Summary, priors: Priors, likelihood: Likelihood) -> bool:
    """Tell whether a sweep draws so much that a thousand of them take seconds."""
    n_tokens = min(likelihood.total_count(summary), summary.n_cells * priors.widths[0])
    n_gammas = (
        summary.n_steps * sum(priors.widths) + len(summary.sums) * priors.widths[0]
    )
    return bool(n_tokens + 4 * n_gammas >= _LARGE_SWEEP)
