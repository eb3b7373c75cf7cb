"""A fitted model is never lost: not to an upgrade, a failed fit or Ctrl-C."""

import copy
import io
import json
import pickle
import platform
from pathlib import Path

import joblib
import numpy as np
import pandas as pd
import pytest
from saved.make import fitted_models, schema_of
from sklearn.dummy import DummyRegressor

from skdpgds import DPGDSRegressor, DPGDSTransformer, _saving
from skdpgds._inference.sweep import Sweeper
from skdpgds._saving.records import RECORDS

SAVED = Path(__file__).parents[1] / "saved"
PANELS = sorted(SAVED.glob("*/panel_*.pickle"))


def output(model, X, **known):
    method = model.predict if isinstance(model, DPGDSRegressor) else model.transform
    return method(X, **known)


def test_every_format_has_saved_models():
    for version in range(1, _saving.FORMAT_VERSION + 1):
        assert len(list(SAVED.glob(f"format_{version}/*.pickle"))) >= 12


@pytest.mark.parametrize(
    "path",
    sorted({*SAVED.glob("*/*.pickle")} - {*PANELS}),
    ids=lambda p: f"{p.parent.name}-{p.stem}",
)
def test_released_models_open_whole_and_go_on(path):
    saved = pickle.loads(path.read_bytes())
    model, X, known = saved["model"], saved["X"], saved.get("known", {})
    if hasattr(model, "feature_names_in_"):
        X = pd.DataFrame(X, columns=model.feature_names_in_)
        assert model.forecast().index[0] == pd.Timestamp("2020-01-21")
    parameters = {"season": None} | saved.get("parameters", {})
    assert parameters.items() <= model.get_params().items()
    for name, value in saved.get("attributes", {}).items():
        if name == "blend_weights_":
            assert model.blend_weights_ == pytest.approx(value, abs=1e-4)
        else:
            np.testing.assert_equal(getattr(model, name), value)
    # Instruction sets and platforms round differently, which can move a quantile.
    np.testing.assert_allclose(
        output(model, X, **known), saved["output"], rtol=1e-3, atol=1e-9
    )
    if "upper" in saved:
        upper = model.forecast_interval(3, **{k: v[:3] for k, v in known.items()})[1]
        np.testing.assert_allclose(
            upper,
            saved["upper"],
            rtol=1e-3,
            atol=1 if platform.machine() != "x86_64" else 0,
        )
    if "dates" in saved:
        future = model.forecast(4)
        assert [str(each) for each in future.index] == saved["dates"]
        assert list(future.columns) == [10, 30, 20, 50, 40]
        assert (
            str(model.update(future[:3].round()).forecast().index[0])
            == saved["dates"][3]
        )
    if path.parent.name < "format_3":
        assert model.persistence == 0.5 and list(model.persistence_) == [0.5, 1]
    for chain, shown in zip(model._model.chains, model._model.posteriors, strict=True):
        np.testing.assert_equal(
            chain.last.theta[0][chain.order[0]], shown.last.theta[0]
        )
    n_iter = model.n_iter_
    streamed = copy.deepcopy(model).set_params(solver="sgmcmc")
    y = np.asarray(X)[:, 0] if getattr(model, "target_", None) == "y" else None
    if model.store_states:
        assert streamed.partial_fit(X, y, **known).n_iter_ > n_iter
    else:
        with pytest.raises(ValueError, match="store_states"):
            streamed.partial_fit(X, y, **known)
    assert model.set_params(warm_start=True).fit(X, **known).n_iter_ == n_iter + 10


@pytest.mark.parametrize("path", PANELS, ids=lambda p: f"{p.parent.name}-{p.stem}")
def test_released_panels_and_their_models_open_whole_and_go_on(path):
    saved = pickle.loads(path.read_bytes())
    model, panel = saved["model"], saved["panel"]
    np.testing.assert_allclose(output(model, panel), saved["output"], rtol=1e-3)
    if "top" in saved:
        np.testing.assert_allclose(model.top_m(panel, 2), saved["top"], rtol=1e-3)
    if "activity" in saved:
        activity = model.forecast_activity(3, panel)
        np.testing.assert_allclose(activity, saved["activity"], rtol=1e-3)
    assert model.set_params(warm_start=True).fit(panel).n_iter_ == 20


def test_the_schema_is_that_of_the_present_format():
    """If this fails, raise the format's version and write a migration."""
    pinned = SAVED / f"format_{_saving.FORMAT_VERSION}" / "schema.json"
    found = schema_of(each["model"] for each in fitted_models().values())
    assert found == json.loads(pinned.read_text())
    for cls in ("DPGDSRegressor", "DPGDSTransformer"):
        assert not [name for name in found[cls] if name.startswith("_")]
    # Only older formats bring the retired ones, and only some data the packs.
    retired = {"retired_terms", "retired_ranker", "retired_panel_blend"}
    assert set(RECORDS) - set(found) == retired | {"packs"}


def test_shared_arrays_are_stored_once(tmp_path):
    X = np.random.default_rng(0).poisson(1, (30, 2000))
    model = DPGDSRegressor(max_iter=1).fit(X)
    joblib.dump(model, tmp_path / "model")
    assert (tmp_path / "model").stat().st_size < 1.05 * len(pickle.dumps(model))
    loaded = joblib.load(tmp_path / "model")
    assert loaded.components_ is loaded._model.forecaster.posteriors[0].components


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
        for n in (110, 210)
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
