"""Find anomalies and fill gaps
============================

A pedestrian sensor fails for some days. We find the hour in which it failed, and fill
in what it missed. The counts are by Heart of the City Auckland, under CC BY 4.0.
"""

# %%
# Anomalies
# ---------
# ``surprise`` scores each cell against the forecast made before its row, on the scale
# of a standard normal. ``score_samples`` gives each row's log probability. Grey marks
# missing cells.
import matplotlib.pyplot as plt
import pandas as pd

from skdpgds import DPGDSRegressor, plotting
from skdpgds.datasets import load_auckland_pedestrians

X = load_auckland_pedestrians().loc["2023-09-04":"2023-11-05"]
past, new = X[:"2023-10-15"], X["2023-10-16":]
model = DPGDSRegressor((8, 4), random_state=0).fit(past)
scores = pd.DataFrame(model.surprise(new), new.index, new.columns)
hour, sensor = scores.stack().idxmin()
print(f"Furthest below its forecast: {sensor}, at {hour}")
plotting.plot_surprise(model, new)

# %%
# Small counts cannot be far below their forecast, so add up the rows if you look for
# their outages. And the forecast adapts within a few rows, so a lasting change stands
# out only at its start. For those, ``surprise(new, window=5)`` scores runs of five rows
# against the forecasts from before each. It ignores spikes, and reads later rows too.
#
# Missing values
# --------------
# ``impute`` replaces each NaN by its expected value, from the rows on both sides, the
# other columns, and the seasons and covariates. Give it all the rows that you have: it
# learns its weights by hiding more of their cells.
shown = slice("2023-10-22", None)
_, ax = plt.subplots(figsize=(9, 3), layout="constrained")
model.impute(X)[sensor][shown].plot(ax=ax, color="C1", label="filled in")
X[sensor][shown].plot(ax=ax, color="C0", label="counted")
ax.set(title=sensor, ylabel="people an hour")
ax.legend()
plt.show()

# %%
# Frames come back as frames, sparse input stays sparse, and observed cells are
# untouched. You need not impute before fitting: every method takes NaN. Mark a closed
# day with NaN or with an ``exposure`` of zero, never with zeros alone.
