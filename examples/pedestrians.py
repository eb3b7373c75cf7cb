"""From hourly counts of pedestrians to seasons, topics and a week's forecast.

The counts are by Heart of the City Auckland, under CC BY 4.0.
"""

import argparse

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
from sklearn.metrics import mean_poisson_deviance

from skdpgds import DPGDSRegressor, plotting
from skdpgds.datasets import load_auckland_pedestrians

HOLIDAYS = pd.to_datetime(
    ["2019-01-28", "2019-02-06", "2019-04-19", "2019-04-22", "2019-04-25"]
)

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--figure", default="pedestrians.png", help="where to save it")
figure_path = parser.parse_args().figure

X = load_auckland_pedestrians().loc["2019-01-21":"2019-04-28"].dropna(axis=1, how="all")
holiday = pd.DataFrame({"holiday": X.index.normalize().isin(HOLIDAYS)}, X.index)
train, test = X[:-168], X[-168:]
print(f"{len(train)} hours at {X.shape[1]} sensors. The week after is held out.")

model = DPGDSRegressor((12, 4), random_state=0).fit(train, covariates=holiday[:-168])
print(f"\nPeriods found, in hours: {model.season_}")
effect = np.exp(np.median(model.covariate_effects_))
print(f"On a holiday, the typical sensor counts {effect:.0%} of the usual.")
print("\nSensors that move together, beyond their seasons:")
for names in model.top_features(n=3)[:4]:
    print("  " + ", ".join(names))

coming = holiday[-168:]
table = model.forecast_table(168, covariates=coming)
noon = table[table["time"] == "2019-04-25 12:00"].nlargest(3, "mean")
print("\n" + noon.to_string(index=False, float_format="{:.0f}".format))
print("\nPoisson deviance over that week, which has two holidays:")
for name, means in (
    ("the forecast", model.forecast(168, covariates=coming)),
    ("repeating the week before", train[-168:] + 0.5),
):
    print(f"  {name}: {mean_poisson_deviance(np.ravel(test), np.ravel(means)):.0f}")
print(f"The model's weight in the blend: {model.blend_weights_['model']:.2f}")

figure = plt.figure(figsize=(11, 8), layout="constrained")
axes, shown = figure.subplots(4), ["45 Queen Street", "183 K Road"]
plotting.plot_seasons(model, features=shown, ax=axes[:2])
plotting.plot_forecast(
    model, test, history=train[-96:], features=shown, covariates=coming, ax=axes[2:]
)
figure.savefig(figure_path, dpi=90)
print(f"\nSaved {figure_path}.")
