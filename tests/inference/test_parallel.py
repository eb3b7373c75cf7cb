"""One seed gives one result, wherever and on however many threads it runs."""

import multiprocessing
import os
import signal
import subprocess
import sys
import threading
import traceback

import joblib
import numpy as np
import pytest
from checks import search_and_chains
from threadpoolctl import threadpool_limits

import skdpgds
from skdpgds import DPGDSRegressor, DPGDSTransformer, _kernels
from skdpgds._inference import chains
from skdpgds._input.series import Series
from skdpgds._kernels import threads
from skdpgds.datasets import make_dpgds

LARGE = make_dpgds(150, 400, (8, 4), delta=200, random_state=0)[0]
CAN_FORK = "fork" in multiprocessing.get_all_start_methods()


def fitted_forecast(n_threads, solver="gibbs"):
    model = DPGDSRegressor((20, 9, 4), solver=solver, max_iter=10, random_state=0)
    model.set_params(n_threads=n_threads).fit(LARGE, sequence_ids=np.arange(150) // 50)
    return np.vstack([model.forecast(2), model.reconstruct(LARGE[:20])])


@pytest.fixture
def team_sizes(monkeypatch):
    sizes = []

    def team_of(n_threads):
        sizes.append(n_threads)
        return threads.team_of(n_threads)

    monkeypatch.setattr(chains, "team_of", team_of)
    monkeypatch.setattr(joblib, "cpu_count", lambda: 4)
    return sizes


@pytest.mark.parametrize("solver", ["gibbs", "sgmcmc"])
def test_threads_do_not_change_the_result(core, team_sizes, solver):
    n_running = threading.active_count()
    np.testing.assert_array_equal(
        fitted_forecast(1, solver), fitted_forecast(3, solver)
    )
    assert team_sizes[-1] == 3
    assert threading.active_count() <= n_running


def test_small_problems_stay_on_one_thread(counts, team_sizes):
    DPGDSTransformer(max_iter=2, n_threads=4).fit(counts)
    assert team_sizes == [1]


def test_parallel_chains_share_the_threads(team_sizes, monkeypatch):
    monkeypatch.setattr(chains, "allowed_threads", lambda: 4)
    with joblib.parallel_config("threading"):
        DPGDSTransformer(max_iter=2, n_chains=2, n_jobs=2).fit(LARGE)
    assert team_sizes == [2, 2]


def test_limits_on_threads_are_obeyed(monkeypatch):
    with threadpool_limits(1):
        assert threads.allowed_threads() == 1
    monkeypatch.delenv("OMP_NUM_THREADS", raising=False)
    found = joblib.Parallel(2)(
        joblib.delayed(threads.allowed_threads)() for _ in range(2)
    )
    assert max(found) <= max(joblib.cpu_count() // 2, 1)
    pool = joblib.Parallel(2, backend="threading")
    assert pool(joblib.delayed(threads.allowed_threads)() for _ in range(2)) == [1, 1]


def forecast_and_helpers():
    helpers = set()
    threading.setprofile(lambda *_: helpers.add(threading.get_ident()))
    return fitted_forecast(2), len(helpers)


@pytest.mark.skipif(not CAN_FORK, reason="Windows does not fork.")
@pytest.mark.filterwarnings("ignore:.*multi-threaded.*fork:DeprecationWarning")
def test_a_child_forked_after_a_threaded_fit_gets_the_same_result(team_sizes):
    expected = fitted_forecast(2)
    assert team_sizes == [2]
    with multiprocessing.get_context("fork").Pool(1) as pool:
        found, n_helpers = pool.apply_async(forecast_and_helpers).get(60)
    np.testing.assert_array_equal(found, expected)
    assert n_helpers >= 1


def test_process_pool_with_memory_maps(counts, tmp_path):
    joblib.dump(counts, tmp_path / "X")
    with joblib.parallel_config(max_nbytes=0):
        found = search_and_chains(joblib.load(tmp_path / "X", mmap_mode="r"), 2)
    np.testing.assert_array_equal(found, search_and_chains(counts, None))


def python(code, **environment):
    return subprocess.run(
        [sys.executable, "-c", code],
        env=os.environ | environment,
        capture_output=True,
        text=True,
        timeout=120,
    )


def test_the_instruction_set_can_be_chosen(capsys):
    code = "import skdpgds; skdpgds.show_versions()"
    assert "set: portable" in python(code, SKDPGDS_SIMD="portable").stdout
    with pytest.raises(ImportError, match=r"SKDPGDS_SIMD='mmx'.*choose from"):
        _kernels.load("mmx")
    skdpgds.show_versions()
    assert f"set: {_kernels.instruction_set()}" in capsys.readouterr().out


def interrupted_filter(n_threads):
    # This one call would outlast the time-out, and the handler runs only if
    # the kernel itself looks for signals.
    X = np.ones((20000, 50))
    shown = DPGDSTransformer(max_iter=2).fit(X[:9])._model.best_posterior
    rows = Series(X, np.array([0, 10000, 20000])).all_rows()
    signal.signal(signal.SIGINT, signal.default_int_handler)
    threading.Timer(0.3, signal.raise_signal, [signal.SIGINT]).start()
    try:
        with threads.team_of(n_threads) as team:
            shown.local_model(team).filter_rows(rows, shown.average, n_rounds=10000)
    except KeyboardInterrupt:
        return traceback.format_exc()


@pytest.mark.filterwarnings("ignore:.*multi-threaded.*fork:DeprecationWarning")
@pytest.mark.parametrize("n_threads", [1, 2])
def test_a_signal_stops_a_kernel_midway(n_threads):
    if not CAN_FORK:
        assert "_kernels._" in interrupted_filter(n_threads)
        return
    with multiprocessing.get_context("fork").Pool(1) as pool:
        assert "_kernels._" in pool.apply_async(interrupted_filter, [n_threads]).get(60)
