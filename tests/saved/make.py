"""Save one model of each kind in the present format. Run once for each new format."""

import pickle
from pathlib import Path

import numpy as np
import pandas as pd

from skdpgds import DPGDSRegressor, DPGDSTransformer
from skdpgds._saving import FORMAT_VERSION
from skdpgds.datasets import make_dpgds

folder = Path(__file__).parent / f"format_{FORMAT_VERSION}"
folder.mkdir()
counts, _ = make_dpgds(20, 5, 2, random_state=0)
dated = pd.DataFrame(counts, pd.date_range("2020-01-01", periods=20), list("abcde"))
for name, cls, X, y, parameters in [
    ("transformer_gibbs", DPGDSTransformer, counts > 40, None, {"n_chains": 2}),
    ("transformer_sgmcmc", DPGDSTransformer, counts / 3, None, {"solver": "sgmcmc"}),
    ("regressor_gibbs", DPGDSRegressor, dated, None, {"scale": "per_step"}),
    ("regressor_sgmcmc", DPGDSRegressor, counts, None, {"solver": "sgmcmc"}),
    ("readout_gibbs", DPGDSRegressor, counts, counts[:, 0], {}),
]:
    model = cls((3, 2), max_iter=10, random_state=0, **parameters).fit(X, y)
    output = model.transform(X) if cls is DPGDSTransformer else model.predict(X)
    saved = {"model": model, "X": np.asarray(X), "output": output}
    if cls is DPGDSRegressor:
        saved["upper"] = np.asarray(model.forecast_interval(3)[1])
    (folder / f"{name}.pickle").write_bytes(pickle.dumps(saved, protocol=4))
