"""The steps of a partition, sent to many and added up. Nothing here knows of Dask."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any

import numpy as np

from .._inference.partition import Density, Partition, Tally, redrawn_delta
from .._inference.sums import Sums
from .._kernels import new_key, pad
from .._model.state import Layer, Path

if TYPE_CHECKING:
    from .._kernels._portable import Team

# The parts of a tally that the globals' conditionals read, summed over partitions.
_PASSED_COUNTS = "loading_counts", "transition_counts", "initial_counts"


@dataclass(frozen=True)
class Message:
    """A message to one partition: the globals, if they are needed, and what to do."""

    action: Callable[..., Any]
    arguments: tuple[Any, ...]
    path: Path | None = None  # without rows, and perhaps without the bottom loadings
    delta_factor: float = 1.0  # under a scale per step: its change since the last

    def run(self, partition: Partition, layers: list[Layer]) -> Any:
        """Take in the globals, and act. `layers` are all of the partition's own."""
        if self.path is not None:
            self._copy_globals(self.path, partition.path, layers)
        return self.action(partition, *self.arguments)

    def _copy_globals(self, sent: Path, path: Path, layers: list[Layer]) -> None:
        path.priors = sent.priors
        path.dynamics = sent.dynamics
        path.likelihood = sent.likelihood
        path.layers = layers[: len(sent.layers)]  # The bottom may be swept alone.
        if sent.priors.per_step:
            path.delta = self.delta_factor * path.delta
        else:
            path.delta = np.array(sent.delta)
        for layer, sent_layer in zip(path.layers, sent.layers, strict=True):
            layer.transitions[...] = sent_layer.transitions
            layer.strengths = np.array(sent_layer.strengths)
            if len(sent_layer.loadings):
                layer.loadings[...] = sent_layer.loadings


@dataclass(frozen=True)
class _Counted:
    """A partition's reply, once it has shared its counts out and passed them on."""

    log_likelihood: float
    counts: list[dict[str, np.ndarray]]  # per layer, by their names in a tally


class Partitions(Partition):
    """Stands for partitions elsewhere. Its path and its tallies have no rows.

    `send` takes a step for each partition, and returns their results in order. Under a
    scale per step, the path's one delta is the mean of theirs.
    """

    def __init__(
        self,
        path: Path,
        send: Callable[[Sequence[Message]], list[Any]],
        n_partitions: int,
        team: Team,
    ) -> None:
        self.path = path
        self.send = send
        self.n_partitions = n_partitions
        self.team = team
        self.uneven = None
        self.tallies = [Tally(layer) for layer in path.layers]
        self._delta_sent = float(path.delta[0])
        self.totals = np.sum(self.apply(_join, 1 / n_partitions), axis=0)

    def _send_with_globals(
        self,
        action: Callable[..., Any],
        arguments_by_partition: Sequence[tuple[Any, ...]],
        *,
        bottom_loadings: bool = True,
    ) -> list[Any]:
        bottom, *upper = self.path.layers
        if not bottom_loadings:  # They are the largest part, and may be half drawn.
            bottom = replace(bottom, loadings=pad(bottom.loadings[:0]))
        sent = replace(self.path, layers=[bottom, *upper])
        delta_factor = self.path.delta[0] / self._delta_sent
        self._delta_sent = self.path.delta[0]
        messages = [
            Message(action, arguments, path=sent, delta_factor=delta_factor)
            for arguments in arguments_by_partition
        ]
        return self.send(messages)

    def _seeds(self, rng: np.random.Generator) -> list[list[int]]:
        key = new_key(rng)
        return [[key, number] for number in range(self.n_partitions)]

    def apply(self, action: Callable[..., Any], *arguments: Any) -> list[Any]:
        return self._send_with_globals(action, [arguments] * self.n_partitions)

    def share_data(self, rng: np.random.Generator) -> float:
        """Pass the counts on as well, which saves a round trip."""
        replies = self._send_with_globals(
            _count, [(seed,) for seed in self._seeds(rng)]
        )
        for level, tally in enumerate(self.tallies[: len(self.path.layers)]):
            for name in _PASSED_COUNTS:
                total = sum(reply.counts[level][name] for reply in replies)
                getattr(tally, name)[...] = total
        return sum(reply.log_likelihood for reply in replies)

    def pass_counts(self, rng: np.random.Generator) -> None:
        """Do nothing, since `share_data` has done it."""

    def scale_density(self) -> Density:
        def density(point: list[float], lowest: int) -> tuple[float, float]:
            messages = [Message(_density_at, (point, lowest))] * self.n_partitions
            total, initial_rate = np.sum(self.send(messages), axis=0)
            return total, initial_rate

        return density

    def draw_theta(self, sums: Sums | None, rng: np.random.Generator) -> None:
        n_kept = None if sums is None else sums.n_draws
        arguments = [(seed, n_kept) for seed in self._seeds(rng)]
        replies = self._send_with_globals(_draw_theta, arguments, bottom_loadings=False)
        self._for_delta = np.sum(replies, axis=0)

    def draw_delta(self, rng: np.random.Generator) -> None:
        path = self.path
        if path.priors.per_step:  # The partitions have drawn theirs.
            delta_sum, n_observed = self._for_delta
            path.delta = delta_sum / n_observed
            self._delta_sent = float(path.delta[0])
        else:
            counts, masses = self._for_delta
            path.delta = redrawn_delta(counts, masses, path.priors.epsilon0, rng)

    def mean_delta(self) -> float:
        return float(self.path.delta[0])


def _join(partition: Partition, share: float) -> np.ndarray:
    partition.share_of_prior = share
    return partition.totals


def _count(partition: Partition, seed: list[int]) -> _Counted:
    rng = np.random.default_rng(seed)
    log_likelihood = partition.share_data(rng)
    partition.pass_counts(rng)
    partition.scratch["density"] = partition.scale_density()
    tallies = partition.tallies[: len(partition.path.layers)]
    counts = [
        {name: getattr(tally, name) for name in _PASSED_COUNTS} for tally in tallies
    ]
    return _Counted(log_likelihood=log_likelihood, counts=counts)


def _density_at(partition: Partition, point: list[float], lowest: int) -> Any:
    return partition.scratch["density"](point, lowest)


def _draw_theta(partition: Partition, seed: list[int], n_kept: int | None) -> Any:
    """Return `count_and_mass`; or under a scale per step, delta's sum and its rows.

    `n_kept` is the number of draws that have been summed so far, or None in burn-in.
    """
    rng = np.random.default_rng(seed)
    path = partition.path
    del partition.scratch["density"]
    sums = None
    if n_kept == 0:
        partition.scratch["sums"] = Sums(path, matrices=False, theta=True)
    if n_kept is not None:
        sums = partition.scratch["sums"]
        sums.add_scales(path.delta, path.likelihood, path.dynamics)
    partition.draw_theta(sums, rng)
    if not path.priors.per_step:
        return partition.count_and_mass()
    partition.draw_delta(rng)
    n_observed = partition.rows.observed.sum()
    return np.array([[partition.mean_delta() * n_observed], [n_observed]])
