"""Save one model of each kind in the present format. Run once for each new format.

Files that exist are never replaced.
"""

import copy
import pickle
from pathlib import Path

import numpy as np
import pandas as pd

from skdpgds import DPGDSRegressor, DPGDSTransformer
from skdpgds._saving import FORMAT_VERSION
from skdpgds.datasets import make_dpgds

folder = Path(__file__).parent / f"format_{FORMAT_VERSION}"
folder.mkdir(exist_ok=True)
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
if FORMAT_VERSION > 1:
    informed = {"season": 3, "likelihood": "negative_binomial", **STREAM}
    KINDS.append(("informed", DPGDSRegressor, counts, None, informed))
if FORMAT_VERSION > 2:
    slow = {"half_lives": (2, 8), "normalize": True, "persistence": 0.8}
    KINDS.append(("averaged", DPGDSTransformer, counts, None, slow))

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
            for key in ("theta_", "components_", "trace_", "n_iter_")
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
    if not (folder / f"{name}.pickle").exists():
        (folder / f"{name}.pickle").write_bytes(pickle.dumps(saved, protocol=4))
