"""The limits on a process's memory under Windows."""

import ctypes
import sys
from collections.abc import Iterator
from ctypes import byref, c_size_t, c_uint32, c_uint64, c_void_p, sizeof

assert (
    sys.platform == "win32"
)  # This tells a type checker elsewhere to read no further.

_KERNEL32 = ctypes.WinDLL("kernel32")
_THIS_PROCESS = c_void_p(-1)
_THIS_JOB = None
_EXTENDED_LIMIT_INFORMATION = 9
_LIMITS_PROCESS_MEMORY = 0x100
_LIMITS_JOB_MEMORY = 0x200


class _Machine(ctypes.Structure):
    """MEMORYSTATUSEX."""

    _fields_ = (
        ("size", c_uint32),
        ("load", c_uint32),
        ("physical", c_uint64),
        ("unused", c_uint64 * 6),
    )


class _Process(ctypes.Structure):
    """PROCESS_MEMORY_COUNTERS."""

    _fields_ = (
        ("size", c_uint32),
        ("n_page_faults", c_uint32),
        ("peak_resident", c_size_t),
        ("resident", c_size_t),
        ("pool_quotas", c_size_t * 4),
        ("committed", c_size_t),
        ("peak_committed", c_size_t),
    )


class _Job(ctypes.Structure):
    """JOBOBJECT_EXTENDED_LIMIT_INFORMATION."""

    _fields_ = (
        ("time_limits", c_uint64 * 2),
        ("flags", c_uint32),
        ("working_set_limits", c_size_t * 2),
        ("process_count_limit", c_uint32),
        ("affinity", c_size_t),
        ("scheduling", c_uint32 * 2),
        ("io_counters", c_uint64 * 6),
        ("process_limit", c_size_t),
        ("job_limit", c_size_t),
        ("peaks", c_size_t * 2),
    )


def limits() -> Iterator[int]:
    """Yield the room under each limit, less what this process already takes of it."""
    process = _process()
    yield _machine().physical - process.resident
    # A job object is how a container or a scheduler limits its processes.
    job = _job()
    if job.flags & _LIMITS_PROCESS_MEMORY:
        yield job.process_limit - process.committed
    if job.flags & _LIMITS_JOB_MEMORY:
        yield job.job_limit - process.committed


def _machine() -> _Machine:
    machine = _Machine(size=sizeof(_Machine))
    if not _KERNEL32.GlobalMemoryStatusEx(byref(machine)):
        raise ctypes.WinError()
    return machine


def _process() -> _Process:
    """Return what this process takes, or zeros if Windows does not tell."""
    process = _Process(size=sizeof(_Process))
    _KERNEL32.K32GetProcessMemoryInfo(_THIS_PROCESS, byref(process), sizeof(process))
    return process


def _job() -> _Job:
    """Return the limits of this process's job, or zeros if it is in none."""
    job = _Job()
    _KERNEL32.QueryInformationJobObject(
        _THIS_JOB, _EXTENDED_LIMIT_INFORMATION, byref(job), sizeof(job), None
    )
    return job
