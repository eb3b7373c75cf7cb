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
        if (new := self.path) is not None:
            path = partition.path
            path.priors, path.dynamics = new.priors, new.dynamics
            path.likelihood, path.layers = new.likelihood, layers[: len(new.layers)]
            own = self.delta_factor * path.delta
            path.delta = own if new.priors.per_step else np.array(new.delta)
            for layer, sent in zip(path.layers, new.layers, strict=True):
                layer.transitions[...] = sent.transitions
                layer.strengths = np.array(sent.strengths)
                if len(sent.loadings):
                    layer.loadings[...] = sent.loadings
        return self.action(partition, *self.arguments)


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
        self.path, self.send, self.team = path, send, team
        self.n_partitions, self.uneven = n_partitions, None
        self.tallies = [Tally(layer) for layer in path.layers]
        self._delta_sent = float(path.delta[0])
        self.totals = np.sum(self.apply(_join, 1 / n_partitions), axis=0)

    def _each(
        self,
        action: Callable[..., Any],
        arguments: Sequence[tuple[Any, ...]],
        loadings: bool = True,
    ) -> list[Any]:
        path, (bottom, *upper) = self.path, self.path.layers
        if not loadings:  # They are the largest part, and may be half drawn.
            bottom = replace(bottom, loadings=pad(bottom.loadings[:0]))
        factor, self._delta_sent = path.delta[0] / self._delta_sent, path.delta[0]
        sent = replace(path, layers=[bottom, *upper])
        return self.send([Message(action, each, sent, factor) for each in arguments])

    def _seeds(self, rng: np.random.Generator, *more: Any) -> list[tuple[Any, ...]]:
        key = new_key(rng)
        return [([key, number], *more) for number in range(self.n_partitions)]

    def apply(self, action: Callable[..., Any], *arguments: Any) -> list[Any]:
        return self._each(action, [arguments] * self.n_partitions)

    def share_data(self, rng: np.random.Generator) -> float:
        """Pass the counts on as well, which saves a round trip."""
        log_likelihoods, counts = zip(
            *self._each(_count, self._seeds(rng)), strict=True
        )
        for tally, parts in zip(self.tallies, zip(*counts, strict=True), strict=False):
            for name in _PASSED_COUNTS:
                getattr(tally, name)[...] = sum(part[name] for part in parts)
        return sum(log_likelihoods)

    def pass_counts(self, rng: np.random.Generator) -> None:
        """Do nothing, since `share_data` has done it."""

    def scale_density(self) -> Density:
        def density(point: list[float], lowest: int) -> tuple[float, float]:
            steps = [Message(_density_at, (point, lowest))] * self.n_partitions
            total, initial_rate = np.sum(self.send(steps), axis=0)
            return total, initial_rate

        return density

    def draw_theta(self, sums: Sums | None, rng: np.random.Generator) -> None:
        seeds = self._seeds(rng, sums and sums.n_draws)
        self._for_delta = np.sum(self._each(_draw_theta, seeds, loadings=False), axis=0)

    def draw_delta(self, rng: np.random.Generator) -> None:
        path, (above, below) = self.path, self._for_delta
        if path.priors.per_step:  # The partitions have drawn theirs.
            path.delta = above / below
            self._delta_sent = float(path.delta[0])
        else:
            path.delta = redrawn_delta(above, below, path.priors.epsilon0, rng)

    def mean_delta(self) -> float:
        return float(self.path.delta[0])


def _join(partition: Partition, share: float) -> np.ndarray:
    partition.share_of_prior = share
    return partition.totals


def _count(partition: Partition, seed: list[int]) -> tuple[float, list[dict[str, Any]]]:
    rng = np.random.default_rng(seed)
    log_likelihood = partition.share_data(rng)
    partition.pass_counts(rng)
    partition.scratch["density"] = partition.scale_density()
    tallies = partition.tallies[: len(partition.path.layers)]
    return log_likelihood, [
        {name: getattr(tally, name) for name in _PASSED_COUNTS} for tally in tallies
    ]


def _density_at(partition: Partition, point: list[float], lowest: int) -> Any:
    return partition.scratch["density"](point, lowest)


def _draw_theta(partition: Partition, seed: list[int], n_kept: int | None) -> Any:
    """Return `count_and_mass`; or under a scale per step, delta's sum and its rows."""
    rng, path, sums = np.random.default_rng(seed), partition.path, None
    del partition.scratch["density"]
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
