"""Put whole sequences on the workers of a Dask cluster, and reach them there."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from itertools import pairwise
from types import SimpleNamespace
from typing import Any

import numpy as np

from .._input.frames import is_dask_collection
from .chunks import ChunkInputs, checked_length, joined, pieces, sequence_starts
from .host import Host

_SECONDS_BETWEEN_CHECKS = 1.0


def current_client() -> Any:
    """Return the client of dask.distributed, or None if there is none."""
    with suppress(ImportError, ValueError):
        from distributed import default_client

        return default_client()
    return None


@dataclass(frozen=True)
class _Outline:
    """What the client must know of a chunk, to cut the rows between sequences."""

    n_rows: int
    first_label: Any = None
    last_label: Any = None
    first_change: int | None = None  # the first row whose label is another


def _outline(chunk: ChunkInputs) -> _Outline:
    n_rows = checked_length(chunk)
    labels = np.asarray(chunk["sequence_ids"])
    if not n_rows:
        return _Outline(n_rows=0)
    changes = sequence_starts(labels)
    return _Outline(
        n_rows=n_rows,
        first_label=labels[0],
        last_label=labels[-1],
        first_change=int(changes[0]) if len(changes) else None,
    )


def _bounds(outlines: Sequence[_Outline]) -> list[int]:
    """Move each chunk's start on to that of a sequence, or drop it if it has none."""
    bounds = []
    row = 0
    label_before = None
    for outline in outlines:
        if not outline.n_rows:
            continue
        if row == 0 or outline.first_label != label_before:
            bounds.append(row)
        elif outline.first_change is not None:
            bounds.append(row + outline.first_change)
        row += outline.n_rows
        label_before = outline.last_label
    if not row:
        raise ValueError("X has no rows. Give at least one.")
    return [*bounds, row]


def _shared_out(bounds: list[int], n_workers: int) -> list[int]:
    """Keep the bounds that come nearest to equal shares: messages go by the share."""
    wanted = np.linspace(0, bounds[-1], n_workers + 1)
    nearest = np.abs(np.subtract.outer(wanted, bounds)).argmin(axis=1)
    return [bounds[place] for place in np.unique(nearest)]


def _hold(event: str) -> None:
    """Stay busy without a thread. An adaptive cluster sees no work in an actor."""
    from distributed import Event, secede

    secede()
    Event(event).wait()


class _WorkerLost(Exception):
    """A worker has left the cluster."""


class OnCluster:
    """An estimator's attribute, which may be Dask arrays that need its `_client`."""

    def __set_name__(self, _: type, name: str) -> None:
        self.name = name

    def __set__(self, estimator: Any, value: Any) -> None:
        estimator.__dict__[self.name] = value

    def __get__(self, estimator: Any, _: type | None = None) -> Any:
        if estimator is None or "_model" not in vars(estimator):
            raise AttributeError(f"{self.name} is known only after fit.")
        attributes = vars(estimator)
        if self.name not in attributes:
            raise AttributeError(
                f"{self.name} has a value for each training row, but this model was "
                "fitted with store_states=False. Fit with store_states=True."
            )
        value = attributes[self.name]
        is_lazy = is_dask_collection(value[0] if isinstance(value, list) else value)
        if is_lazy and attributes["_client"].status != "running":
            raise ValueError(
                f"{self.name} stayed on the Dask cluster, whose client has closed. "
                "Compute it before closing the client, or use transform."
            )
        return value


def _states(host: Any, number: int) -> list[np.ndarray]:
    """Read a chain's means from a Host, or from an actor that answers with a future."""
    states = host.states(number)
    return states.result() if hasattr(states, "result") else states


def _reordered(states: list[np.ndarray], position: int, order: Any) -> np.ndarray:
    return states[position][..., order]


class Cluster:
    """The actors that hold the partitions. Use it through `hosting`."""

    def __init__(self, client: Any) -> None:
        from distributed import Event

        self.client = client
        self.done = Event(client=client)
        self.threads: dict[str, int] = {}  # of each worker, by its address
        self.holds: list[Any] = []  # tasks that keep each worker until `done` is set
        # These have one entry for each partition.
        self.futures: list[Any] = []
        self.actors: list[Any] = []
        self.workers: list[str] = []
        self.lengths: list[int] = []

    def load(self, blocks: list[ChunkInputs], n_last: int) -> ChunkInputs:
        """Build one partition on each worker, and return the last rows of all."""
        import dask

        chunks = dask.persist(*blocks)
        outlines = dask.compute(*map(dask.delayed(_outline), chunks))
        lengths = [outline.n_rows for outline in outlines]
        possible_bounds = _bounds(outlines)

        def between(start: int, stop: int) -> dict[str, list[Any]]:
            return {
                name: pieces([chunk[name] for chunk in chunks], lengths, start, stop)
                for name in chunks[0]
            }

        self.threads = self.client.nthreads()
        self.holds = [
            self._submit(worker, _hold, self.done.name) for worker in self.threads
        ]
        bounds = _shared_out(possible_bounds, n_workers=len(self.threads))
        self.lengths = np.diff(bounds).tolist()
        # There may be fewer partitions than workers.
        for worker, (start, stop) in zip(self.threads, pairwise(bounds), strict=False):
            rows = self.client.compute(
                dask.delayed(between(start, stop)),
                workers=[worker],
                allow_other_workers=True,
            )
            self.futures.append(self._submit(worker, Host, start, rows, actor=True))
        self.actors = [self._result(future) for future in self.futures]
        holders = self.client.who_has(self.futures)
        self.workers = [next(iter(holders[future.key]), "") for future in self.futures]

        last_bound, n_rows = possible_bounds[-2:]
        (last,) = dask.compute(between(max(n_rows - n_last, last_bound), n_rows))
        return {name: joined(parts) for name, parts in last.items()}

    def _submit(
        self, worker: str, task: Callable[..., Any], *arguments: Any, **options: Any
    ) -> Any:
        return self.client.submit(
            task,
            *arguments,
            pure=False,
            workers=[worker],
            allow_other_workers=True,
            **options,
        )

    def _result(self, future: Any) -> Any:
        """Wait, but not for a worker that has gone."""
        while True:
            with suppress(TimeoutError):
                return future.result(timeout=_SECONDS_BETWEEN_CHECKS)
            if not set(self.threads) <= set(self.client.nthreads()):
                raise _WorkerLost

    def call(self, name: str, arguments: Sequence[tuple[Any, ...]]) -> list[Any]:
        """Call a method of every Host, each with its own arguments."""
        futures = [
            actor.call(SimpleNamespace(name=name, arguments=host_arguments))
            for actor, host_arguments in zip(self.actors, arguments, strict=True)
        ]
        return [self._result(future).value for future in futures]

    def states(self, number: int, orders: list[np.ndarray]) -> list[Any]:
        """Return Dask arrays of a chain's theta, in some order, and of its delta."""
        import dask.array as da
        from dask import delayed

        # Each of these holds a partition's list: each layer's theta, and then delta.
        held = [
            self._submit(worker, _states, future, number)
            for worker, future in zip(self.workers, self.futures, strict=True)
        ]
        for future in held:  # Wait for it, and fetch nothing but its length.
            self._result(self.client.submit(len, future))

        def stacked(position: int, order: Any, row_shape: tuple[int, ...]) -> Any:
            parts = []
            for future, n_rows in zip(held, self.lengths, strict=True):
                part = delayed(_reordered)(future, position, order)
                parts.append(da.from_delayed(part, (n_rows, *row_shape), dtype=float))
            return da.concatenate(parts)

        theta = [
            stacked(level, order, order.shape) for level, order in enumerate(orders)
        ]
        delta = stacked(len(orders), order=slice(None), row_shape=())
        return [*theta, delta]


@contextmanager
def hosting(client: Any) -> Iterator[Cluster]:
    """Free the workers' memory however the block ends, and explain a lost worker."""
    from distributed import KilledWorker

    cluster = Cluster(client)
    try:
        yield cluster
    except BaseException as error:
        with suppress(Exception):
            client.cancel(cluster.futures)
        lost = isinstance(error, RuntimeError) and "Actor was lost" in str(error)
        unreachable = isinstance(error, OSError) and bool(cluster.actors)
        if lost or unreachable or isinstance(error, _WorkerLost | KilledWorker):
            raise RuntimeError(
                "A Dask worker was lost during the fit, and its part of the chain with "
                "it. An earlier fit is unchanged. Fit again, with more memory for each "
                "worker if it ran out."
            ) from error
        raise
    finally:
        with suppress(Exception):  # The scheduler may have gone.
            cluster.done.set()
        for future in (*cluster.futures, *cluster.holds):
            future.release()
        cluster.actors.clear()
