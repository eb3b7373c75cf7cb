"""Save one model of each kind in the present format. Run once for each new format.

The files of a released format are never replaced.
"""

import copy
import json
import pickle
from collections import defaultdict
from pathlib import Path

import numpy as np
import pandas as pd

from skdpgds import DPGDSRegressor, DPGDSTransformer, Panel
from skdpgds._saving import FORMAT_VERSION
from skdpgds.datasets import make_dpgds

counts, _ = make_dpgds(24, 5, 2, random_state=0)
STREAM = {"solver": "sgmcmc"}
INDEXES = {
    "days": pd.date_range("2020-01-01", periods=28),
    "hours": pd.date_range("2021-10-30", periods=28, freq="h", tz="Europe/Paris"),
    "zoned_days": pd.date_range("2021-03-03", periods=28, tz="Europe/Paris"),
    "mid_months": pd.date_range("2020", periods=28, freq="MS") + pd.Timedelta(days=14),
    "weeks": pd.period_range("2020", periods=28, freq="W"),
    "spans": pd.timedelta_range("0s", periods=28, freq="10min"),
}
KINDS = [
    ("transformer_gibbs", DPGDSTransformer, counts > 40, None, {"n_chains": 2}),
    ("transformer_sgmcmc", DPGDSTransformer, counts / 3, None, STREAM),
    ("regressor_gibbs", DPGDSRegressor, counts, None, {"scale": "per_step"}),
    ("regressor_sgmcmc", DPGDSRegressor, counts, None, STREAM),
    ("readout_gibbs", DPGDSRegressor, counts, counts[:, 0], {}),
    ("bare", DPGDSRegressor, counts / 3, None, {"blend": False}),
    *[(name, DPGDSRegressor, counts, None, {}) for name in INDEXES],
]
KNOWN = {"season": 3, "likelihood": "negative_binomial", **STREAM}
SLOW = {"half_lives": (2, 8), "normalize": True, "persistence": 0.8}
DRAWS = {"keep_draws": 2, "n_chains": 2}
COMPACT = {"store_states": False, "keep_draws": 2, "likelihood": "negative_binomial"}
AUTO = {"n_components": "auto", "store_states": False, "pooling": "mean"}
KINDS += [
    ("informed", DPGDSRegressor, counts, None, KNOWN),
    ("averaged", DPGDSTransformer, counts, None, SLOW),
    ("following", DPGDSTransformer, counts, None, SLOW | {"initial_state": "last"}),
    ("compact", DPGDSRegressor, counts, None, COMPACT),
    ("drawn", DPGDSTransformer, counts, None, DRAWS),
]


def drifting_panel(n=20, n_weeks=12):
    """Return one in which what is popular moves on, so that a fit keeps trends."""
    rates = 4 / (1 + (np.arange(6) - np.arange(n_weeks)[:, None] / 2) ** 2)
    X = np.random.default_rng(0).poisson(np.tile(rates, (n, 1)))
    return Panel(X, np.arange(n).repeat(n_weeks), times=np.tile(range(n_weeks), n))


def panel_models():
    """Return models that were fitted on a Panel, each with that Panel."""
    panel, found = Panel(counts, np.arange(24) // 3), {}
    many = Panel(make_dpgds(400, 9, 2, random_state=0)[0], np.arange(400) // 4)
    for name, cls, X, y, parameters in (
        ("panel_features", DPGDSTransformer, panel, None, {}),
        ("panel_forecasts", DPGDSRegressor, panel, None, {}),
        ("panel_readout", DPGDSRegressor, panel, panel.totals()[:, 0], {}),
        ("panel_bare", DPGDSRegressor, panel, None, {"blend": False}),
        ("panel_trends", DPGDSRegressor, drifting_panel(), None, {}),
        ("panel_auto", DPGDSTransformer, many, None, AUTO),
        ("panel_compact", DPGDSRegressor, panel, None, COMPACT),
    ):
        model = cls((3, 2), max_iter=10, random_state=0).set_params(**parameters)
        model.fit(X, y)
        output = getattr(model, "predict", None) or model.transform
        found[name] = {"model": model, "panel": X, "output": output(X)}
        if cls is DPGDSRegressor and y is None:
            found[name]["activity"] = model.forecast_activity(3, X)
    found["panel_forecasts"]["top"] = (
        found["panel_forecasts"]["model"].top_m(panel, 2).to_numpy()
    )
    return found


def fitted_models():
    found = panel_models()
    for name, cls, X, y, parameters in KINDS:
        model, saved = cls((3, 2), max_iter=10, random_state=0, **parameters), {"X": X}
        if name in INDEXES:
            frame = pd.DataFrame(X, INDEXES[name][:24], [10, 30, 20, 50, 40])
            model.fit(frame[:22]).update(frame[22:])
            saved["dates"] = [str(each) for each in INDEXES[name][24:]]
        elif name == "informed":
            saved["known"] = known = {
                "exposure": 1 + np.arange(24) % 5,
                "covariates": np.arange(24) % 2,
            }
            model.partial_fit(X, **known).partial_fit(
                X[:2], **{k: v[:2] for k, v in known.items()}
            )
        else:
            model.fit(X, y)
        known = saved.get("known", {})
        saved |= {"model": model, "parameters": model.get_params()}
        saved["attributes"] = copy.deepcopy(
            {
                key: getattr(model, key)
                for key in ("theta_", "components_", "trace_", "n_iter_", "draws_")
                if hasattr(model, key)
            }
        )
        if cls is DPGDSTransformer:
            saved["output"] = model.transform(X)
        else:
            saved["output"] = model.predict(X, **known)
            saved["upper"] = np.asarray(
                model.forecast_interval(3, **{k: v[:3] for k, v in known.items()})[1]
            )
            saved["attributes"]["blend_weights_"] = model.blend_weights_
        found[name] = saved
    return found


def schema_of(models):
    """List each saved record's fields, and the blend's sizes."""
    found = defaultdict(set)

    def visit(value):
        if type(value) is dict and "record" in value:
            found[value["record"]].update(set(value) - {"record"})
            for name, array in value.get("memory", {}).items():
                found["memory"].add(f"{name} {array['values'].shape}")
            if value["record"] == "network":
                found["outputs and units"].add(str(value["outer"]["values"].shape))
        if type(value) in (dict, list):
            for item in value.values() if type(value) is dict else value:
                visit(item)

    for model in models:
        found[type(model).__name__].update(saved := model.__getstate__())
        visit(saved)
    return {name: sorted(found[name]) for name in sorted(found)}


if __name__ == "__main__":
    folder, models = Path(__file__).parent / f"format_{FORMAT_VERSION}", fitted_models()
    folder.mkdir()
    for name, saved in models.items():
        (folder / f"{name}.pickle").write_bytes(pickle.dumps(saved, protocol=4))
    schema = schema_of(each["model"] for each in models.values())
    lines = [f"{json.dumps(key)}: {json.dumps(each)}" for key, each in schema.items()]
    (folder / "schema.json").write_text("{\n" + ",\n".join(lines) + "\n}\n")
