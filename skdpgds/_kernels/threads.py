"""How many threads a job may use, and the team that runs it."""

from __future__ import annotations

import os
import sys
import threading
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager, suppress
from functools import cache
from typing import TYPE_CHECKING

import joblib
from threadpoolctl import ThreadpoolController

from .. import _kernels

if TYPE_CHECKING:
    from ._portable import Team

# Work is counted in weights read or drawn per sweep. Below this much per thread,
# handing work over costs about as much as it saves.
_WORK_PER_THREAD = 400_000


@cache
def _libraries(kind: str) -> ThreadpoolController:
    return ThreadpoolController().select(user_api=kind)


def one_blas_thread() -> AbstractContextManager[object]:
    """Keep linear algebra repeatable, and from stalling on cores that are busy."""
    return _libraries("blas").limit(limits=1)


def allowed_threads() -> int:
    """Count the threads that this process may use.

    The kernels use no OpenMP, but obey its limits: these are how joblib, Dask and
    threadpoolctl tell a worker its share of the machine.
    """
    limits = [joblib.cpu_count()]
    limits += [library["num_threads"] for library in _libraries("openmp").info()]
    setting = os.environ.get("OMP_NUM_THREADS", "").partition(",")[0].strip()
    if setting.isdecimal():
        limits.append(int(setting))
    elif _in_worker():
        limits.append(1)  # Such a pool has a worker for each core that it may use.
    return max(min(limits), 1)


def _in_worker() -> bool:
    """Tell whether this is a task in a joblib or Dask worker."""
    distributed = sys.modules.get("distributed")
    if distributed is not None:
        with suppress(ValueError):
            return distributed.get_worker() is not None
    backend, _ = joblib.parallel.get_active_backend()
    return bool(backend.nesting_level)


def threads_for(requested: int | None, work: float) -> int:
    """Return no more threads than were asked for, exist, and have work to do."""
    n_useful = int(work // _WORK_PER_THREAD)
    if n_useful <= 1:
        return 1
    return min(requested or allowed_threads(), joblib.cpu_count(), n_useful)


@contextmanager
def team_of(n_threads: int) -> Iterator[Team]:
    """Start helpers for the length of a block. None outlives it, so a fork is safe."""
    team = _kernels.core.Team(n_threads)
    helpers = []
    try:
        for worker in range(1, n_threads):
            helper = threading.Thread(target=team.serve, args=(worker,), daemon=True)
            helper.start()
            helpers.append(helper)
        yield team
    finally:
        team.close()
        for helper in helpers:
            helper.join()
