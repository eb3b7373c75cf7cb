"""Refuse at once what could never fit in memory."""

import os
import resource
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path

_CGROUPS = Path("/sys/fs/cgroup")
_PROCESS = Path("/proc/self")
_ALWAYS_FITS = 2**26  # bytes, for which the limits are not even read
# Each limit on the process, and the field of its status that counts against that.
_PROCESS_LIMITS = {resource.RLIMIT_AS: "VmSize", resource.RLIMIT_DATA: "VmData"}


def require_memory(n_bytes: float, cure: str) -> None:
    """Compare a size with what the machine, its container and the process allow."""
    if n_bytes <= _ALWAYS_FITS:
        return
    room = min(_limits())
    if n_bytes > room:
        raise MemoryError(
            f"This would need about {n_bytes / 1e9:,.1f} GB of memory, and there are "
            f"{max(room, 0) / 1e9:,.1f} GB. {cure}"
        )


def _limits() -> Iterator[int]:
    """Yield the room under each limit, less what this process already takes of it."""
    in_use = _in_use("RssAnon")
    yield os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE") - in_use
    for file in _cgroup_files():
        with suppress(OSError, ValueError):
            yield int(file.read_text()) - in_use
    for kind, field in _PROCESS_LIMITS.items():
        soft_limit, _ = resource.getrlimit(kind)
        if soft_limit != resource.RLIM_INFINITY:
            yield soft_limit - _in_use(field)


def _in_use(field: str) -> int:
    """Return the bytes in a field of the process's status, or zero if it has none."""
    with suppress(OSError, IndexError):
        status = (_PROCESS / "status").read_text()
        _, _, after_field = status.partition(f"{field}:")
        kibibytes = int(after_field.split()[0])
        return 1024 * kibibytes
    return 0


def _cgroup_files() -> Iterator[Path]:
    """Yield the limits of this process's control groups, and of all groups above."""
    # The roots of version 2, which names no controllers, and of version 1 always count.
    lines = ["0::/", "0:memory:/"]
    with suppress(OSError):
        lines += (_PROCESS / "cgroup").read_text().splitlines()
    for line in lines:
        _, controllers, path = line.split(":", maxsplit=2)
        group = Path(path.lstrip("/"))
        for folder in (group, *group.parents):
            if not controllers:
                yield _CGROUPS / folder / "memory.max"
            elif "memory" in controllers.split(","):
                yield _CGROUPS / "memory" / folder / "memory.limit_in_bytes"
