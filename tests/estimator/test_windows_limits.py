"""The memory guard reads the limits of Windows."""

import struct
import sys

import numpy as np
import pytest

from skdpgds._utils.memory import require_memory

if sys.platform != "win32":
    pytest.skip("These limits are Windows's.", allow_module_level=True)

import psutil  # It comes with Dask.

from skdpgds._utils import windows_limits


def test_the_machines_memory_less_what_the_process_holds():
    held = np.ones(3 * 10**8, np.uint8)
    room = psutil.virtual_memory().total - psutil.Process().memory_info().rss
    assert next(windows_limits.limits()) == pytest.approx(room, abs=held.nbytes / 10)
    with pytest.raises(MemoryError):
        require_memory(room + held.nbytes / 2, "")


@pytest.mark.parametrize(("flag", "offset"), [(0x100, 112), (0x200, 120)])
def test_the_limits_of_a_job(monkeypatch, flag, offset):
    # Wine keeps no such limits, so the answer is laid out here as winnt.h has it.
    limit = psutil.Process().memory_info().pagefile + 3 * 10**8

    def answer(job, kind, information, size, n_written):
        assert (job, kind, size) == (None, 9, 144)
        struct.pack_into("I", information._obj, 16, flag)
        struct.pack_into("Q", information._obj, offset, limit)
        return True

    monkeypatch.setattr(windows_limits._KERNEL32, "QueryInformationJobObject", answer)
    require_memory(2e8, "")
    with pytest.raises(MemoryError, match=r"there are 0\.3 GB"):
        require_memory(4e8, "")
