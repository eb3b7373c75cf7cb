"""The limits on a process's memory under Linux and macOS."""

import os
import resource
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path

_CGROUPS = Path("/sys/fs/cgroup")
_PROCESS = Path("/proc/self")
# Each limit on the process, and the field of its status that counts against that.
_PROCESS_LIMITS = {resource.RLIMIT_AS: "VmSize", resource.RLIMIT_DATA: "VmData"}


def limits() -> Iterator[int]:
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
