"""The Gibbs solver on a cluster: the usual sweeps, over partitions that stay put."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np
from scipy import sparse

from .._inference.chain import NO_SERIES, Chain
from .._inference.gibbs import run_sweeps
from .._inference.run import Run, Schedule, summarise
from .._inference.warm_up import warm_up
from .._input.series import Series, Summary
from .._model.state import LatentState, over_rows
from .cluster import Cluster
from .host import Description, StateSums
from .partitions import Message, Partitions

if TYPE_CHECKING:
    from .._kernels._portable import Team

# Factors are seeded from a sample of at most this size.
_SAMPLE_ROWS = 3200
_SAMPLE_CELLS = 500_000
# The fields of a Summary that add up over partitions, and those that name an example.
_TOTALS = "sums", "squares", "logs", "n_observed", "n_positive", "n_cells", "n_steps"
_EXAMPLES = "first_fraction", "first_non_binary"


class ClusterSolver:
    """A solver like `run_gibbs`, which is given a sample in place of the rows."""

    def __init__(self, cluster: Cluster, n_threads: int | None) -> None:
        self.cluster = cluster
        self.n_threads = n_threads
        self.n_runs = 0
        parts = self._describe(sampled_share=0)
        self.is_uneven = any(part.is_uneven for part in parts)
        exposure_sum = sum(part.exposure_sum for part in parts)
        n_open = max(sum(part.n_open for part in parts), 1)
        self.usual_effort = exposure_sum / n_open or 1.0
        self.summary = _added([part.summary for part in parts])

    def _describe(self, sampled_share: float) -> list[Description]:
        arguments = [(sampled_share * n_rows,) for n_rows in self.cluster.lengths]
        return self.cluster.call("describe", arguments)

    def sample(self) -> Series:
        """Fetch short runs of rows from all partitions."""
        whole = self.summary
        share = min(_SAMPLE_ROWS / whole.n_steps, _SAMPLE_CELLS / (whole.n_cells + 1))
        samples = [description.sample for description in self._describe(share)]
        parts = [sample for sample in samples if sample is not None]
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
        rng = chain.generator()
        chain.layers = over_rows(chain.layers, 0)
        chain.delta = np.array([chain.average.delta])
        partitions = self._start(chain, team)
        if chain.is_new:
            warm_up(partitions, self.summary, self.summary.n_steps, schedule, rng)
        n_counts = chain.likelihood.total_count(self.summary)
        monitor = run_sweeps(partitions, n_counts, schedule, rng)

        average = self._finish()
        posterior = summarise(
            chain,
            monitor.sums,
            theta=[np.empty((0, width)) for width in chain.priors.widths],
            delta=np.array([average.delta]),
            average=average,
        )
        chain.delta = partitions.path.delta
        chain.likelihood = partitions.path.likelihood
        chain.dynamics = partitions.path.dynamics
        chain.average = average
        chain.checksum = NO_SERIES
        chain.rng_state = dict(rng.bit_generator.state)
        chain.last = posterior.local_model(team).state_after(last, average)
        return Run(
            chain=chain,
            posterior=replace(posterior, last=chain.last),
            trace=monitor.trace(),
            n_burn_in=monitor.n_burn_in,
            draws=list(monitor.draws),
        )

    def _start(self, chain: Chain, team: Team) -> Partitions:
        """Send a chain to the workers, and return what stands for their partitions."""
        arguments = []
        for worker in self.cluster.workers:
            n_threads = self.cluster.threads[worker]
            n_threads = min(n_threads, self.n_threads or n_threads)
            arguments.append((chain, self.usual_effort, n_threads))
        self.cluster.call("start", arguments)
        path = chain.path(bounds=np.zeros(1, np.int64))
        return Partitions(path, self._send, n_partitions=len(arguments), team=team)

    def _send(self, messages: Sequence[Message]) -> list[Any]:
        return self.cluster.call("step", [(message,) for message in messages])

    def _finish(self) -> LatentState:
        """Have the workers keep this run's means, and return their mean over rows."""
        arguments = [(self.n_runs,)] * len(self.cluster.workers)
        parts: list[StateSums] = self.cluster.call("finish", arguments)
        self.n_runs += 1
        n_rows = self.summary.n_steps
        by_layer = zip(*(part.theta for part in parts), strict=True)
        return LatentState(
            theta=[np.sum(sums, axis=0) / n_rows for sums in by_layer],
            delta=float(np.sum([part.delta for part in parts]) / n_rows),
        )


def _added(parts: list[Summary]) -> Summary:
    """Return the summary of all partitions' rows."""
    fields: dict[str, Any] = {}
    for name in _TOTALS:
        fields[name] = sum(getattr(part, name) for part in parts)
    for name in _EXAMPLES:
        examples = (getattr(part, name) for part in parts)
        fields[name] = next((value for value in examples if value is not None), None)
    return replace(
        parts[0],
        longest=max(part.longest for part in parts),
        boolean=all(part.boolean for part in parts),
        checksum=NO_SERIES,
        **fields,
    )
