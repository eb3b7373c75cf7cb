"""Refuse at once what could never fit in memory."""

import os
import resource
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path

_CGROUPS, _PROCESS = Path("/sys/fs/cgroup"), Path("/proc/self")
_ALWAYS_FITS = 2**26


def require_memory(n_bytes: float, cure: str) -> None:
    """Compare a size with what the machine, its container and the process allow."""
    if n_bytes > _ALWAYS_FITS and n_bytes > (limit := min(_limits())):
        raise MemoryError(
            f"This would need about {n_bytes / 1e9:,.1f} GB of memory, and there are "
            f"{max(limit, 0) / 1e9:,.1f} GB. {cure}"
        )


def _limits() -> Iterator[int]:
    """Yield the room under each limit, less what this process already takes of it."""
    in_use = _in_use("RssAnon")
    yield os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE") - in_use
    for file in _cgroup_files():
        with suppress(OSError, ValueError):
            yield int(file.read_text()) - in_use
    for kind, field in (
        (resource.RLIMIT_AS, "VmSize"),
        (resource.RLIMIT_DATA, "VmData"),
    ):
        if (limit := resource.getrlimit(kind)[0]) != resource.RLIM_INFINITY:
            yield limit - _in_use(field)


def _in_use(field: str) -> int:
    with suppress(OSError, IndexError):
        status = (_PROCESS / "status").read_text()
        return 1024 * int(status.partition(f"{field}:")[2].split()[0])
    return 0


def _cgroup_files() -> Iterator[Path]:
    """Yield the limits of this process's control groups, and of all groups above."""
    lines = ["0::/", "0:memory:/"]
    with suppress(OSError):
        lines += (_PROCESS / "cgroup").read_text().splitlines()
    for _, controllers, path in (line.split(":", 2) for line in lines):
        group = Path(path.lstrip("/"))
        for folder in (group, *group.parents):
            if not controllers:
                yield _CGROUPS / folder / "memory.max"
            elif "memory" in controllers.split(","):
                yield _CGROUPS / "memory" / folder / "memory.limit_in_bytes"
