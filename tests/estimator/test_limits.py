"""What is too large is refused at once, and sparse data stay sparse."""

import shutil
import subprocess
import sys
import tracemalloc
from pathlib import Path

import numpy as np
import pytest
from scipy import sparse

import skdpgds
from skdpgds import DPGDSRegressor, DPGDSTransformer
from skdpgds._inference import chains
from skdpgds._input import series
from skdpgds._utils import memory as _memory
from skdpgds.datasets import make_bouncing_balls, make_dpgds
from skdpgds.metrics import make_forecast_scorer, make_top_m_scorer


@pytest.fixture
def two_gigabytes(monkeypatch):
    monkeypatch.setattr(_memory, "_limits", lambda: [10**12, 2 * 10**9])


def test_too_much_is_refused_with_its_size_and_a_cure(counts, two_gigabytes):
    model = DPGDSRegressor(max_iter=1).fit(counts)
    for request in [
        lambda: DPGDSTransformer(max_iter=10**8).fit(counts),
        lambda: DPGDSTransformer((2,) * 10**5).fit(counts),
        lambda: DPGDSTransformer(10**5).fit(counts),
        lambda: DPGDSTransformer(n_chains=10**6).fit(counts),
        lambda: DPGDSRegressor(2).fit(sparse.eye_array(3, 600_000)),
        lambda: model.sample_forecast(n_draws=10**7),
        lambda: model.forecast(10**8),
        lambda: model.forecast_quantiles(10**6),
        lambda: make_dpgds(10**5, 10**4),
        lambda: make_bouncing_balls(10**5),
    ]:
        with pytest.raises(MemoryError, match=r"need about [\d,.]+ GB.*are 2.0 GB. \w"):
            request()


def test_the_memory_that_a_fit_has_taken_is_not_held_against_it(monkeypatch):
    room, run_chain = [10**12], chains._run_chain

    def run_and_fill(*arguments):
        room[0] = 0
        return run_chain(*arguments)

    monkeypatch.setattr(_memory, "_ALWAYS_FITS", 10**5)
    monkeypatch.setattr(_memory, "_limits", lambda: room)
    monkeypatch.setattr(chains, "_run_chain", run_and_fill)
    model = DPGDSTransformer(2, max_iter=4)
    assert model.fit(np.ones((9, 3))).n_iter_ == 4
    with pytest.raises(MemoryError):
        model.fit(np.ones((9, 3)))


def test_the_estimate_of_a_fit_covers_what_it_allocates(monkeypatch):
    X, asked = np.random.default_rng(0).poisson(1, (300, 1000)), []
    monkeypatch.setattr(chains, "require_memory", lambda size, *_: asked.append(size))
    tracemalloc.start()
    DPGDSTransformer(max_iter=2).fit(X)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < max(asked) < 3 * peak


@pytest.mark.parametrize(
    "score",
    [
        DPGDSRegressor.score,
        DPGDSRegressor.score_samples,
        make_forecast_scorer(),
        make_top_m_scorer(),
        make_top_m_scorer(task="heldout"),
    ],
    ids=["score", "score_samples", "forecast scorer", "top-M", "held out"],
)
def test_scores_hold_no_dense_copy(score, monkeypatch):
    monkeypatch.setattr(series, "_CELLS_PER_PIECE", 2**16)
    X = sparse.csr_array(np.random.default_rng(0).poisson(0.003, (1500, 1500)))
    model = DPGDSRegressor(2, max_iter=1, blend=False).fit(X[:30])
    tracemalloc.start()
    score(model, X)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 8 * 1500**2 / 3


def test_an_unbuilt_checkout_says_what_to_run(tmp_path):
    shutil.copytree(
        Path(skdpgds.__file__).parent / "_kernels",
        tmp_path / "package/_kernels",
        ignore=shutil.ignore_patterns("*.so", "*.pyd"),
    )
    command = [sys.executable, "-c", "import package._kernels"]
    assert (
        "pip install -e ."
        in subprocess.run(command, cwd=tmp_path, capture_output=True, text=True).stderr
    )
