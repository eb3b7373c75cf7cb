"""What will each household buy next?
==================================

From a supermarket's log to a grid search, factors that can be read, and a top ten for
each household. The data are "The Complete Journey", by dunnhumby and 84.51.
"""

# %%
# Count the log
# -------------
# With ``by=``, each household becomes a sequence of weeks. scikit-learn sees one sample
# for each, so a split holds out whole households.
import matplotlib.pyplot as plt
import numpy as np
from sklearn.model_selection import GridSearchCV, train_test_split

from skdpgds import DPGDSRegressor, plotting
from skdpgds.datasets import load_grocery_purchases
from skdpgds.metrics import make_top_m_scorer, top_m_recall
from skdpgds.preprocessing import count_events

log = load_grocery_purchases()
panel = count_events(log, "date", "category", by="household", freq="W")
train, test = train_test_split(panel, train_size=1000, random_state=0)
print(panel)

# %%
# Search over the layers
# ----------------------
# Recall is the share of the categories in a household's next shopping week that our ten
# guesses named. One factor knows only what is popular, so the gap between the two
# scores is what the factors add to each household's own past.
search = GridSearchCV(
    DPGDSRegressor(random_state=0),
    {"n_components": [1, (32, 16, 8)]},
    scoring=make_top_m_scorer("recall", m=10),
    cv=2,
).fit(train)
results, model = search.cv_results_, search.best_estimator_
for tried, score in zip(results["params"], results["mean_test_score"], strict=True):
    print(f"{tried}: {score:.3f}")

# %%
# Compare with two naive rules
# ----------------------------
# Stop the log a few weeks early, and guess the next week of the held-out households.
past = count_events(
    log[log["household"].isin(test.ids)],
    "date",
    "category",
    by="household",
    freq="W",
    end="2017-12-03",
    like=model,
)
week = log[log["date"].dt.normalize().between("2017-12-04", "2017-12-10")]
bought = week.groupby(["household", "category"]).size().unstack(fill_value=0)
bought = bought.reindex(index=past.ids, columns=past.columns, fill_value=0)

top = model.top_m(past, m=10)
ours = top.pivot_table("probability", "sequence", "feature").reindex_like(bought)
popular = np.broadcast_to((train.X > 0).mean(axis=0), bought.shape)
visits = np.add.reduceat((past.X > 0).toarray(), past.lengths.cumsum() - past.lengths)
guesses = {
    "the popular categories": popular,
    "the household's own favourites": visits + popular,
    "top_m": ours.fillna(0),
}
for name, scores in guesses.items():
    print(f"Recall of {name}: {top_m_recall(bought, scores, m=10):.3f}")

# %%
# One household's top ten
# -----------------------
# ``probability`` is the chance that the category is bought in the next week, if
# anything is. ``new_only=True`` would name only what the household has never bought.
print(top.head(10).to_string(index=False, float_format="{:.2f}".format))

# %%
# Read the factors
# ----------------
# A factor is a set of categories that are bought together.
for names in model.top_features(n=4)[:8]:
    print(", ".join(names))
plotting.plot_topics(model, n_factors=6, n_features=6)
plt.show()
