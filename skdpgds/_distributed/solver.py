"""The Gibbs solver on a cluster: the usual sweeps, over partitions that stay put."""

from __future__ import annotations

from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np
from scipy import sparse

from .._inference.chain import Chain
from .._inference.gibbs import run_sweeps
from .._inference.run import Run, Schedule, summarise
from .._inference.warm_up import warm_up
from .._input.series import Series, Summary
from .._model.state import LatentState, over_rows
from .cluster import Cluster
from .host import Description
from .partitions import Partitions

if TYPE_CHECKING:
    from .._kernels._portable import Team

_SAMPLE_ROWS, _SAMPLE_CELLS = 3200, 500_000  # from which factors are seeded


class ClusterSolver:
    """A solver like `run_gibbs`, which is given a sample in place of the rows."""

    def __init__(self, cluster: Cluster, n_threads: int | None) -> None:
        self.cluster, self.n_threads, self.n_runs = cluster, n_threads, 0
        found: list[Description] = self._describe(0)
        self.is_uneven = any(each.is_uneven for each in found)
        n_open = max(sum(each.n_open for each in found), 1)
        self.usual_effort = sum(each.exposure_sum for each in found) / n_open or 1.0
        self.summary = _added([each.summary for each in found])

    def _describe(self, share: float) -> list[Description]:
        return self.cluster.call(
            "describe", [(share * n,) for n in self.cluster.lengths]
        )

    def sample(self) -> Series:
        """Fetch short runs of rows from all partitions."""
        whole = self.summary
        share = min(_SAMPLE_ROWS / whole.n_steps, _SAMPLE_CELLS / (whole.n_cells + 1))
        parts = [each.sample for each in self._describe(share) if each.sample]
        sizes = np.concatenate([np.diff(part.bounds) for part in parts])
        matrix = sparse.vstack([part.matrix for part in parts], format="csr")
        return Series(matrix, np.append(0, np.cumsum(sizes)))

    def solve(
        self,
        chain: Chain,
        _sample: Series,
        schedule: Schedule,
        team: Team,
        last: Series,
    ) -> Run:
        """Advance a chain in place. The `last` rows give the state at the end."""
        cluster, whole, rng = self.cluster, self.summary, chain.generator()
        chain.layers = over_rows(chain.layers, 0)
        chain.delta = np.array([chain.average.delta])
        threads = [cluster.threads[worker] for worker in cluster.workers]
        threads = [min(n, self.n_threads or n) for n in threads]
        cluster.call("start", [(chain, self.usual_effort, n) for n in threads])
        partitions = Partitions(
            chain.path(np.zeros(1, np.int64)),
            lambda steps: cluster.call("step", [(step,) for step in steps]),
            len(threads),
            team,
        )
        if chain.is_new:
            warm_up(partitions, whole, whole.n_steps, schedule, rng)
        n_counts, path = chain.likelihood.total_count(whole), partitions.path
        monitor = run_sweeps(partitions, n_counts, schedule, rng)

        totals = cluster.call("finish", [(self.n_runs,)] * len(threads))
        *theta, delta = (
            np.sum(each, axis=0) / whole.n_steps for each in zip(*totals, strict=True)
        )
        average, self.n_runs = (
            LatentState(theta=theta, delta=float(delta)),
            self.n_runs + 1,
        )
        no_rows = [np.empty((0, len(each))) for each in theta]
        posterior = summarise(chain, monitor.sums, no_rows, np.array([delta]), average)
        chain.delta, chain.average, chain.checksum = path.delta, average, 0
        chain.likelihood, chain.dynamics = path.likelihood, path.dynamics
        chain.rng_state = dict(rng.bit_generator.state)
        chain.last = posterior.local_model(team).state_after(last, average)
        return Run(
            chain=chain,
            posterior=replace(posterior, last=chain.last),
            trace=monitor.trace(),
            n_burn_in=monitor.n_burn_in,
        )


def _added(parts: list[Summary]) -> Summary:
    sums = "sums", "squares", "logs", "n_observed", "n_positive", "n_cells", "n_steps"
    firsts = "first_fraction", "first_non_binary"
    found: dict[str, Any] = {
        name: sum(getattr(part, name) for part in parts) for name in sums
    }
    for name in firsts:
        found[name] = next(filter(None, (getattr(part, name) for part in parts)), None)
    found["longest"] = max(part.longest for part in parts)
    return replace(parts[0], checksum=0, boolean=all(p.boolean for p in parts), **found)
