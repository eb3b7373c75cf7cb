"""Refuse at once what could never fit in memory."""

import os
from pathlib import Path

from .._input.series import Series
from .._kernels import stride_of
from .._model.priors import Priors
from .run import Schedule

_CONTAINER_LIMITS = ("memory.max", "memory/memory.limit_in_bytes")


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
    """Compare a size with the memory of the machine, and of the container."""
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
