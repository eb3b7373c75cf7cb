import pytest
from hypothesis import settings

from skdpgds import _kernels

settings.register_profile("seeded", derandomize=True, deadline=None, database=None)
settings.load_profile("seeded")


@pytest.fixture(params=_kernels.supported())
def core(request, monkeypatch):
    """Run a test on each instruction set that this machine supports."""
    build = _kernels.load(request.param)
    monkeypatch.setattr(_kernels, "core", build)
    return build
