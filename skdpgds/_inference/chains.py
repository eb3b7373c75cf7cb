"""Run chains side by side, within the machine's threads and memory."""

import os
from dataclasses import dataclass, replace
from pathlib import Path

from joblib import Parallel, delayed, effective_n_jobs

from .._input.labels import Labels
from .._input.series import Series
from .._kernels import stride_of
from .._kernels.threads import allowed_threads, team_of, threads_for
from .._model.likelihoods import Likelihood
from .._model.priors import Priors
from .chain import Chain, start_chain
from .gibbs import run_gibbs
from .run import Run, Schedule
from .sgmcmc import run_sgmcmc

SOLVERS = {"gibbs": run_gibbs, "sgmcmc": run_sgmcmc}
_CONTAINER_LIMITS = ("memory.max", "memory/memory.limit_in_bytes")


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
    labels: Labels


def run_chains(job: Job) -> list[Run]:
    """Run every chain. The job's own chains are left as they were."""
    n_at_once = min(effective_n_jobs(job.n_jobs), job.n_chains)
    require_memory(
        memory_needed(job.series, job.priors, job.schedule, job.n_chains, n_at_once),
        "Use fewer factors, columns or chains"
        + (", or solver='sgmcmc'." if job.schedule.solver == "gibbs" else "."),
    )
    if job.n_chains == 1:
        return [_run_chain(job, 0)]
    if n_at_once > 1 and job.n_threads is None:
        job = replace(job, n_threads=max(allowed_threads() // n_at_once, 1))
    tasks = (delayed(_run_chain)(job, number) for number in range(job.n_chains))
    return Parallel(job.n_jobs)(tasks)


def _run_chain(job: Job, number: int) -> Run:
    series, priors, schedule = job.series, job.priors, job.schedule
    if job.chains is None:
        chain = start_chain(series, priors, job.likelihood, job.seed, number)
    else:
        chain = job.chains[number].resumed(priors)
    if schedule.progress is not None and job.n_chains > 1:
        schedule = replace(schedule, progress=f"{schedule.progress}, chain {number}")
    n_rows = series.n_steps
    if schedule.solver == "sgmcmc":
        n_rows = min(n_rows, schedule.window)
    with team_of(threads_for(job.n_threads, work_of(series, priors, n_rows))) as team:
        run = SOLVERS[schedule.solver](chain, series, schedule, team)
    return replace(run, posterior=run.posterior.by_weight())


def work_of(series: Series, priors: Priors, n_rows: int) -> float:
    """Estimate a sweep over n_rows rows, in units of one weight read."""
    width = stride_of(priors.widths[0])
    n_cells = series.summary.n_cells * n_rows / series.n_steps
    return n_cells * (width + 100) + 20 * width * series.n_features


def memory_needed(
    series: Series, priors: Priors, schedule: Schedule, n_chains: int, n_at_once: int
) -> int:
    """Estimate a fit's peak memory in bytes, beyond the caller's data."""
    strides = [stride_of(width) for width in priors.widths]
    below = [series.n_features, *priors.widths]
    matrices = sum(
        (below[level] + below[level + 1]) * stride
        for level, stride in enumerate(strides)
    )
    states = series.n_steps * sum(strides)
    # Bytes per entry: 4 for a draw, 8 for its count, 8 for its running mean.
    kept = 12 * matrices + 8 * states + 16 * schedule.n_iter
    working = 12 * matrices + 8 * states
    if schedule.solver == "gibbs":
        kept += 4 * states
        working += 36 * series.summary.n_cells
    return n_chains * kept + n_at_once * working


def require_memory(n_bytes: float, cure: str) -> None:
    """Refuse at once what the machine, or the container, could never hold."""
    limit = os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE")
    for name in _CONTAINER_LIMITS:
        try:
            limit = min(limit, int(Path("/sys/fs/cgroup", name).read_text()))
        except (OSError, ValueError):
            continue
    if n_bytes > limit:
        raise MemoryError(
            f"This would need about {n_bytes / 1e9:,.1f} GB of memory, and there are "
            f"{limit / 1e9:,.1f} GB. {cure}"
        )
