"""Refuse at once what could never fit in memory."""

import sys

if sys.platform == "win32":
    from .windows_limits import limits as _limits
else:
    from .posix_limits import limits as _limits

_ALWAYS_FITS = 2**26  # bytes, for which the limits are not even read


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
