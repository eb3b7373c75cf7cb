"""Put whole sequences on the workers of a Dask cluster, and reach them there."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from itertools import pairwise
from types import SimpleNamespace
from typing import Any

import numpy as np

from .._input.frames import is_dask_collection
from .blocks import ChunkInputs, checked_length, joined, pieces, sequence_starts
from .host import Host

_SECONDS_BETWEEN_CHECKS = 1.0


def current_client() -> Any:
    """Return the client of dask.distributed, or None if there is none."""
    with suppress(ImportError, ValueError):
        from distributed import default_client

        return default_client()
    return None


def _outline(block: ChunkInputs) -> tuple[int, Any, Any, int | None]:
    """Return a block's length, its first and last labels, and its first change."""
    n_rows, labels = checked_length(block), np.asarray(block["sequence_ids"])
    if not n_rows:
        return 0, None, None, None
    changes = sequence_starts(labels)
    return n_rows, labels[0], labels[-1], int(changes[0]) if len(changes) else None


def _bounds(outlines: list[tuple[int, Any, Any, int | None]]) -> list[int]:
    """Move each block's start on to that of a sequence, or drop it if it has none."""
    bounds, row, before = [], 0, None
    for n_rows, first, last, change in outlines:
        if n_rows and (not row or first != before):
            bounds.append(row)
        elif change is not None:
            bounds.append(row + change)
        row, before = row + n_rows, last if n_rows else before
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
        if estimator is None or self.name not in vars(estimator):
            raise AttributeError(f"{self.name} is known only after fit.")
        value, client = vars(estimator)[self.name], vars(estimator).get("_client")
        lazy = is_dask_collection(value[0] if isinstance(value, list) else value)
        if lazy and client.status != "running":
            raise ValueError(
                f"{self.name} stayed on the Dask cluster, whose client has closed. "
                "Compute it before closing the client, or use transform."
            )
        return value


def _states(host: Any, number: int) -> list[np.ndarray]:
    found = host.states(number)
    return found.result() if hasattr(found, "result") else found


def _reordered(states: list[np.ndarray], place: int, order: Any) -> np.ndarray:
    return states[place][..., order]


class Cluster:
    """The actors that hold the partitions. Use it through `hosting`."""

    def __init__(self, client: Any) -> None:
        from distributed import Event

        self.client, self.done = client, Event(client=client)
        self.holds: list[Any] = []
        self.futures: list[Any] = []
        self.actors: list[Any] = []
        self.workers: list[str] = []

    def load(self, blocks: list[ChunkInputs], n_last: int) -> ChunkInputs:
        """Build one partition on each worker, and return the last rows of all."""
        import dask

        client = self.client
        blocks = list(dask.persist(*blocks))
        outlines = dask.compute(*map(dask.delayed(_outline), blocks))
        lengths, starts = [each[0] for each in outlines], _bounds(list(outlines))

        def between(start: int, stop: int) -> dict[str, list[Any]]:
            return {
                name: pieces([block[name] for block in blocks], lengths, start, stop)
                for name in blocks[0]
            }

        self.threads = client.nthreads()
        self.holds = [
            self._submit(each, _hold, self.done.name) for each in self.threads
        ]
        bounds = _shared_out(starts, len(self.threads))
        self.lengths = np.diff(bounds).tolist()
        for worker, (start, stop) in zip(self.threads, pairwise(bounds), strict=False):
            rows = client.compute(
                dask.delayed(between(start, stop)),
                workers=[worker],
                allow_other_workers=True,
            )
            self.futures.append(self._submit(worker, Host, start, rows, actor=True))
        self.actors = [self._result(future) for future in self.futures]
        held = client.who_has(self.futures)
        self.workers = [next(iter(held[each.key]), "") for each in self.futures]
        (last,) = dask.compute(
            between(max(starts[-1] - n_last, starts[-2]), starts[-1])
        )
        return {name: joined(parts) for name, parts in last.items()}

    def _submit(self, worker: str, *task: Any, **options: Any) -> Any:
        where = {"workers": [worker], "allow_other_workers": True}
        return self.client.submit(*task, pure=False, **where, **options)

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
            actor.call(SimpleNamespace(name=name, arguments=each))
            for actor, each in zip(self.actors, arguments, strict=True)
        ]
        return [self._result(future).value for future in futures]

    def states(self, number: int, orders: list[np.ndarray]) -> list[Any]:
        """Return Dask arrays of a chain's theta, in some order, and of its delta."""
        import dask.array as da
        from dask import delayed

        held = [
            self._submit(worker, _states, future, number)
            for worker, future in zip(self.workers, self.futures, strict=True)
        ]
        for future in held:  # Only its shape is fetched.
            self._result(self.client.submit(len, future))

        def stacked(place: int, order: Any, shape: tuple[int, ...]) -> Any:
            parts = [delayed(_reordered)(each, place, order) for each in held]
            sized = zip(parts, self.lengths, strict=True)
            return da.concatenate(
                [da.from_delayed(p, (n, *shape), float) for p, n in sized]
            )

        theta = [
            stacked(place, order, order.shape) for place, order in enumerate(orders)
        ]
        return [*theta, stacked(len(orders), slice(None), ())]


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
