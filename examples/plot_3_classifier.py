"""Features for a classifier
=========================

From nine months of purchases, tell which households will buy nothing in December. The
transformer turns each household's weeks into one row of features.
"""

# %%
# A Panel, and a label for each sequence
# --------------------------------------
# ``end=`` stops the counts before the time that the label describes.
import matplotlib.pyplot as plt
import numpy as np
from sklearn.linear_model import LogisticRegression
from sklearn.metrics import RocCurveDisplay
from sklearn.model_selection import train_test_split
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import FunctionTransformer, StandardScaler

from skdpgds import DPGDSTransformer, Panel
from skdpgds.datasets import load_grocery_purchases
from skdpgds.preprocessing import count_events

log = load_grocery_purchases()
panel = count_events(
    log, "date", "category", by="household", freq="2W", end="2017-10-01"
)
gone = ~np.isin(panel.ids, log.loc[log["date"] >= "2017-12", "household"].unique())
train, test, y_train, y_test = train_test_split(panel, gone, random_state=0)


# %%
# Our features, beside hand-made ones
# -----------------------------------
# Square roots suit a linear model. One rival is each category's total. The other is
# what a marketer would use: how often and how lately the household has shopped.
def recency_and_frequency(panel: Panel) -> np.ndarray:
    """Count each household's shopping fortnights, under three discounts."""
    ends = panel.lengths.cumsum()
    ages = np.repeat(ends, panel.lengths) - np.arange(ends[-1])
    visits = (panel.X.sum(axis=1) > 0)[:, None] * [0.5, 0.8, 1.0] ** ages[:, None]
    return np.add.reduceat(visits, ends - panel.lengths)


rivals = {
    "three layers": DPGDSTransformer("auto", random_state=0),
    "totals": FunctionTransformer(lambda panel: panel.totals().toarray()),
    "recency and frequency": FunctionTransformer(recency_and_frequency),
}
_, ax = plt.subplots(figsize=(6, 4.5), layout="constrained")
for name, features in rivals.items():
    steps = FunctionTransformer(np.sqrt), StandardScaler(), LogisticRegression(C=0.01)
    pipeline = make_pipeline(features, *steps).fit(train, y_train)
    RocCurveDisplay.from_estimator(pipeline, test, y_test, name=name, ax=ax)
plt.show()

# %%
# When a label turns on volume alone, as this one largely does, three numbers by hand
# are hard to beat. Try both. :doc:`/benchmarks/features` compares eight other labels.
#
# The features have names: a layer, a factor, and how its weeks were pooled.
names = rivals["three layers"].get_feature_names_out()
print(len(names), names[[0, 256, -1]])
