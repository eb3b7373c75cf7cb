"""The memory guard reads the limits of Linux and macOS."""

import pytest

from skdpgds._utils.memory import require_memory

resource = pytest.importorskip("resource")

from skdpgds._utils import posix_limits  # noqa: E402


@pytest.mark.parametrize(
    ("limit", "field"),
    [(resource.RLIMIT_AS, "VmSize"), (resource.RLIMIT_DATA, "VmData")],
)
def test_a_limit_on_the_process(monkeypatch, limit, field):
    limits = {limit: posix_limits._in_use(field) + 3 * 10**8}
    monkeypatch.setattr(
        resource,
        "getrlimit",
        lambda kind: (limits.get(kind, resource.RLIM_INFINITY), 0),
    )
    require_memory(2e8, "")
    with pytest.raises(MemoryError, match=r"there are 0\.3 GB"):
        require_memory(4e8, "")


@pytest.mark.parametrize(
    ("line", "file"),
    [
        ("0::/a/b", "a/memory.max"),
        ("4:cpu,memory:/a/b", "memory/a/memory.limit_in_bytes"),
    ],
)
def test_the_limit_of_a_control_group_further_up(tmp_path, monkeypatch, line, file):
    (tmp_path / file).parent.mkdir(parents=True)
    (tmp_path / file).write_text("300000000\n")
    (tmp_path / "cgroup").write_text(f"{line}\n")
    monkeypatch.setattr(posix_limits, "_CGROUPS", tmp_path)
    monkeypatch.setattr(posix_limits, "_PROCESS", tmp_path)
    require_memory(2e8, "")
    with pytest.raises(MemoryError, match=r"there are 0\.3 GB"):
        require_memory(4e8, "")
