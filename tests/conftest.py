import pytest
from hypothesis import settings
from threadpoolctl import threadpool_limits

from skdpgds import _kernels
from skdpgds.datasets import make_dpgds

settings.register_profile("seeded", derandomize=True, deadline=None, database=None)
settings.load_profile("seeded")


@pytest.fixture(scope="session", autouse=True)
def one_blas_thread():
    """The tests run side by side, and BLAS threads would spin on each other's cores."""
    with threadpool_limits(1, user_api="blas"):
        yield


@pytest.fixture(params=_kernels.supported())
def core(request, monkeypatch):
    """Run a test on each instruction set that this machine supports."""
    build = _kernels.load(request.param)
    monkeypatch.setattr(_kernels, "core", build)
    return build


@pytest.fixture(scope="session")
def counts():
    X = make_dpgds(60, 20, (4, 2), random_state=0)[0]
    X.flags.writeable = False
    return X


@pytest.fixture(params=["gibbs", "sgmcmc"])
def quick(request):
    """The parameters of a small, fast fit, under each solver."""
    return dict(
        n_components=(4, 2),
        solver=request.param,
        max_iter=30,
        window=25,
        random_state=0,
    )
