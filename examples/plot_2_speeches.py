"""Topics and eras in two centuries of speeches
============================================

The bottom layer finds topics in the State of the Union addresses. The layers above find
eras: mixes of topics that last for decades.
"""

# %%
# Count words by year
# -------------------
# The estimators take one row for each period, oldest first. Dropping the words that
# nearly every address uses leaves those that mark an era.
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
from sklearn.feature_extraction.text import CountVectorizer

from skdpgds import DPGDSTransformer, plotting
from skdpgds.datasets import load_state_of_the_union
from skdpgds.preprocessing import aggregate_by_time

years, texts = load_state_of_the_union()
words = CountVectorizer(
    max_features=1000, max_df=0.7, stop_words="english", token_pattern="[a-z]{3,}"
)
counts, periods = aggregate_by_time(words.fit_transform(texts), years, "Y")
X = pd.DataFrame(counts.toarray(), periods, words.get_feature_names_out())

# %%
# A year without an address says nothing about the words, so mark it as missing.
X = X.where(X.sum(axis=1) > 0, np.nan, axis=0)

# %%
# Fit three layers
# ----------------
# Factors are numbered heaviest first.
model = DPGDSTransformer(max_iter=2000, random_state=0).fit(X)
for layer, theta in enumerate(model.theta_):
    print(f"Layer {layer}, with each factor's peak year")
    for factor, top in enumerate(model.top_features(layer, n=7, relevance=0.6)[:4]):
        print(f"  {X.index[theta[:, factor].argmax()]}  {' '.join(top)}")

# %%
# Theta: when each factor is active
# ---------------------------------
# Below it is the tree under one factor of the top layer.
figure = plt.figure(figsize=(11, 9.5), layout="constrained")
upper, lower = figure.subfigures(2, height_ratios=(5, 4))
plotting.plot_trajectories(model, ax=upper.subplots(3))
plotting.plot_hierarchy(model, ax=lower.subplots())

# %%
# Loadings: what each topic is made of
# ------------------------------------
# A topic's words are fixed. Only its activity changes over time.
plotting.plot_topics(model, n_factors=6)

# %%
# Transitions: which topic leads to which
# ---------------------------------------
# ``transitions_[0][i, j]`` is the share of topic ``i`` that passes to topic ``j`` a
# year later. Here each topic leads to itself, and change comes from the layers above.
plotting.plot_transitions(model)
plt.show()
