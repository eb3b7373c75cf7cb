"""A fitted model is never lost: not to an upgrade, a failed fit or Ctrl-C."""

import io
import pickle
from pathlib import Path

import joblib
import numpy as np
import pandas as pd
import pytest
from sklearn.dummy import DummyRegressor

from skdpgds import DPGDSRegressor, DPGDSTransformer, _saving
from skdpgds._inference.sweep import Sweeper

SAVED = Path(__file__).parent / "saved"


def output(model, X):
    return (model.predict if isinstance(model, DPGDSRegressor) else model.transform)(X)


def test_every_format_has_saved_models():
    for version in range(1, _saving.FORMAT_VERSION + 1):
        assert len(list(SAVED.glob(f"format_{version}/*.pickle"))) >= 5


@pytest.mark.parametrize("path", sorted(SAVED.glob("*/*.pickle")), ids=lambda p: p.stem)
def test_released_models_open_whole(path):
    saved = pickle.loads(path.read_bytes())
    model, X = saved["model"], saved["X"]
    if hasattr(model, "feature_names_in_"):
        X = pd.DataFrame(X, columns=model.feature_names_in_)
        assert model.forecast().index[0] == pd.Timestamp("2020-01-21")
    # Instruction sets round differently.
    np.testing.assert_allclose(output(model, X), saved["output"], rtol=1e-3, atol=1e-9)
    if "upper" in saved:
        np.testing.assert_allclose(model.forecast_interval(3)[1], saved["upper"])
    assert model.set_params(warm_start=True).fit(X).n_iter_ == 20


@pytest.mark.parametrize("cls", [DPGDSTransformer, DPGDSRegressor])
def test_a_saved_chain_goes_on_as_if_never_saved(cls, counts, quick, tmp_path):
    model = cls(**quick, warm_start=True).fit(counts)
    joblib.dump(model, tmp_path / "model")
    mapped = joblib.load(tmp_path / "model", mmap_mode="r")
    np.testing.assert_array_equal(output(mapped, counts), output(model, counts))
    np.testing.assert_array_equal(mapped.reconstruct(counts), model.reconstruct(counts))
    np.testing.assert_array_equal(
        output(mapped.fit(counts), counts), output(model.fit(counts), counts)
    )


def test_saved_state_is_plain(counts, quick):
    X = pd.DataFrame(counts, pd.date_range("2020", periods=60, tz="UTC"))
    modules = set()

    class Recorder(pickle.Unpickler):
        def find_class(self, module, name):
            modules.add(module)
            return super().find_class(module, name)

    Recorder(
        io.BytesIO(pickle.dumps(DPGDSRegressor(**quick).fit(X, counts[:, 0])))
    ).load()
    assert {name for name in modules if not name.startswith("numpy")} == {
        "skdpgds._regressor"
    }


def test_only_the_trace_grows_with_max_iter(counts, quick):
    short, long = (
        len(pickle.dumps(DPGDSRegressor(**quick | {"max_iter": n}).fit(counts)))
        for n in (10, 110)
    )
    assert long - short < 100 * 2 * 8 + 64


def test_a_newer_format_is_refused(counts, monkeypatch):
    model = DPGDSTransformer(2, max_iter=2).fit(counts)
    with monkeypatch.context() as future:
        future.setattr(_saving, "FORMAT_VERSION", _saving.FORMAT_VERSION + 1)
        saved = pickle.dumps(model)
    with pytest.raises(ValueError, match="Upgrade skdpgds"):
        pickle.loads(saved)


@pytest.mark.parametrize("warm_start", [False, True])
def test_a_failed_fit_leaves_the_earlier_one(counts, quick, warm_start, monkeypatch):
    model = DPGDSRegressor(**quick, warm_start=warm_start).fit(counts)
    other = counts[:40] if warm_start else counts[:40, :7]
    before = joblib.hash(model)
    with pytest.raises(ValueError, match="Negative"):
        model.fit(-other)
    with pytest.raises(
        TypeError, match="Constant target"
    ):  # the very last step of a fit
        model.set_params(readout=DummyRegressor(strategy="constant")).fit(
            other, other[:, 0]
        )
    model.set_params(readout=None)
    draw_theta, calls = Sweeper.draw_theta, iter(range(20))

    def interrupted(*arguments):
        if next(calls, None) is None:
            raise KeyboardInterrupt
        draw_theta(*arguments)

    monkeypatch.setattr(Sweeper, "draw_theta", interrupted)
    with pytest.raises(KeyboardInterrupt):
        model.fit(counts)
    assert joblib.hash(model) == before


def test_changed_parameters_do_not_reach_a_fitted_model(counts, quick):
    model = DPGDSRegressor(**quick).fit(counts)
    expected = model.predict(counts)
    model.set_params(dynamics="paper", tau0=9.0, n_components=7, likelihood="gamma")
    np.testing.assert_array_equal(model.predict(counts), expected)
