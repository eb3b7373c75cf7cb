"""Seasons, holidays and a week's forecast
=======================================

Each row is an hour, and each column a sensor that counts pedestrians. The counts are by
Heart of the City Auckland, under CC BY 4.0.
"""

# %%
# Dated rows, and what is known in advance
# ----------------------------------------
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
from sklearn.metrics import mean_poisson_deviance

from skdpgds import DPGDSRegressor, plotting
from skdpgds.datasets import load_auckland_pedestrians

X = load_auckland_pedestrians().loc["2019-01-21":"2019-04-28"].dropna(axis=1, how="all")
days = ["2019-01-28", "2019-02-06", "2019-04-19", "2019-04-22", "2019-04-25"]
holiday = pd.Series(X.index.normalize().isin(pd.to_datetime(days)), X.index)
train, test, coming = X[:-168], X[-168:], holiday[-168:]

# %%
# Find the seasons
# ----------------
# The regressor reads the dates, tries a daily and a weekly season, and keeps those that
# help on cycles that it held out.
model = DPGDSRegressor((12, 4), random_state=0).fit(train, covariates=holiday[:-168])
effect = np.exp(np.median(model.covariate_effects_))
print(f"Periods in hours: {model.season_}. A holiday has {effect:.0%} of the usual.")
shown = ["45 Queen Street", "183 K Road"]
plotting.plot_seasons(model, features=shown)

# %%
# Forecast a week with two holidays
# ---------------------------------
# A model that was fitted with covariates needs them for the rows to come.
table = model.forecast_table(168, covariates=coming)
print(table.nlargest(3, "mean").to_string(index=False, float_format="{:.0f}".format))
plotting.plot_forecast(
    model, test, history=train[-96:], features=shown, covariates=coming
)
plt.show()

# %%
# Lower is better. ``blend_weights_`` tells what the forecast is made of.
for name, means in (
    ("the forecast", model.forecast(168, covariates=coming)),
    ("repeating the week before", train[-168:] + 0.5),
):
    deviance = mean_poisson_deviance(np.ravel(test), np.ravel(means))
    print(f"Poisson deviance of {name}: {deviance:.0f}")
print({name: round(float(weight), 2) for name, weight in model.blend_weights_.items()})

# %%
# Move on without refitting
# -------------------------
print(model.update(test, covariates=coming).forecast(covariates=[False]).index[0])
