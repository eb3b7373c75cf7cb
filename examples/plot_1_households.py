"""Which households will come, and what will they buy?
===================================================

From a supermarket's log to a search in time, a test on later weeks, and a top ten for
each household. The data are "The Complete Journey", by dunnhumby and 84.51.
"""

# %%
# Count the log
# -------------
# With ``by=``, each household becomes a sequence of weeks. The year's last four weeks
# are set aside: no search and no fit sees them.
import matplotlib.pyplot as plt
import pandas as pd
from sklearn.metrics import brier_score_loss
from sklearn.model_selection import GridSearchCV, TimeSeriesSplit

from skdpgds import DPGDSRegressor, plotting
from skdpgds.datasets import load_grocery_purchases
from skdpgds.metrics import make_top_m_scorer, top_m_recall
from skdpgds.preprocessing import count_events

log = load_grocery_purchases()
panel = count_events(log, "date", "category", by="household", freq="W")
sundays = pd.date_range("2017-12-03", periods=4, freq="W")
earlier = panel.until(sundays[0])
print(panel)

# %%
# Search on the earlier weeks
# ---------------------------
# ``by_period`` makes each week a sample, so every fold learns from all households up to
# some week, and is judged on the next four. Recall is the share of the categories in a
# household's shopping week that our ten guesses named.
search = GridSearchCV(
    DPGDSRegressor(random_state=0),
    {"n_components": [1, (32, 16, 8)]},
    scoring=make_top_m_scorer("recall", m=10),
    cv=TimeSeriesSplit(2, test_size=4),
).fit(earlier.by_period())
results, model = search.cv_results_, search.best_estimator_
print("Recall in the search, on earlier weeks:")
for tried, score in zip(results["params"], results["mean_test_score"], strict=True):
    print(f"  {score:.3f}  n_components={tried['n_components']}")

# %%
# Judge on the later weeks
# ------------------------
# Each Sunday, guess the coming week from the weeks so far. One factor knows only what
# is popular, so the gap to it is what the factors add to a household's own past. The
# Brier score is the mean squared error of the chance that a household comes.
models = {
    f"the search's choice, {model.n_components}": model,
    "one factor": DPGDSRegressor(1, random_state=0).fit(earlier),
}
bought = pd.DataFrame(
    (panel.X > 0).toarray(), [panel.sequence_ids, panel.times], panel.columns
)
recalls, briers = [], []
for sunday in sundays:
    past = panel.until(sunday)
    before = bought[panel.times <= sunday]
    week = bought.xs(sunday + pd.Timedelta(days=1), level=1).loc[past.ids]

    # Among a household's equal favourites, the more popular comes first.
    guesses = {"own favourites": before.groupby(level=0).sum() + before.mean()}
    chances = {"own rate of visits": before.any(axis=1).groupby(level=0).mean()}
    for name, fitted in models.items():
        top = fitted.top_m(past, m=10)
        table = top.pivot_table("probability", "sequence", "feature")
        guesses[name] = table.reindex_like(week).fillna(0)
    chances["forecast_activity"] = model.forecast_activity(1, past)[:, 0]

    came = week.any(axis=1)
    recalls.append({name: top_m_recall(week, g, m=10) for name, g in guesses.items()})
    briers.append({name: brier_score_loss(came, c) for name, c in chances.items()})

for title, scores in [
    ("Recall on the four later weeks (higher is better):", recalls),
    ("Brier score of who comes in them (lower is better):", briers),
]:
    print(title)
    for name, score in pd.DataFrame(scores).mean().items():
        print(f"  {score:.3f}  {name}")

# %%
# One household's top ten
# -----------------------
# ``probability`` is the chance that the category is bought in the next week, if
# anything is. ``new_only=True`` would name only what the household has never bought.
top = model.top_m(panel[:1], m=10)
print(top.to_string(index=False, float_format="{:.2f}".format))

# %%
# Read the factors
# ----------------
# A factor is a set of categories that are bought together. ``relevance`` holds back
# those that every household buys, such as milk.
for names in model.top_features(n=4, relevance=0.6)[:8]:
    print(", ".join(names))
plotting.plot_topics(model, n_factors=6, n_features=6)
plt.show()
