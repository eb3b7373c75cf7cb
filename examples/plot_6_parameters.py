"""What n_components, half_lives and likelihood do
===============================================

The data are simulated, so that the truth is known. Three groups of six columns take
turns to be busy, for 60 rows at a time.
"""

# %%
import matplotlib.pyplot as plt
import numpy as np

from skdpgds import DPGDSTransformer

rng = np.random.default_rng(0)
busy = np.tile([0, 1, 2, 1, 0, 2], 2).repeat(60)
rates = (0.2 + 2 * np.eye(3))[busy] * rng.gamma(1.0, size=(len(busy), 3))
X = rng.poisson(rates.repeat(6, axis=1))

# %%
# ``n_components``: too few factors mix the groups
# ------------------------------------------------
# Each row of a picture is a factor's loadings, times its weight. Spare factors get
# little weight, or share a group, so err on the wide side.
_, axes = plt.subplots(1, 3, figsize=(9, 2.4), layout="constrained")
for ax, width in zip(axes, (2, 3, 8), strict=True):
    model = DPGDSTransformer(width, random_state=0).fit(X)
    weights = model.theta_[0].mean(axis=0)
    ax.imshow(weights[:, None] * model.components_, aspect="auto", cmap="Blues")
    ax.set(title=f"n_components={width}", xlabel="column", xticks=[], yticks=[])

# %%
# ``half_lives``: steadier features, which lag
# --------------------------------------------
# One factor, and its averages. Grey marks the rows in which its group is busy.
model = DPGDSTransformer(3, half_lives=(4, 16), random_state=0).fit(X)
features = model.set_output(transform="pandas").transform(X)
factor = model.components_[:, 0].argmax()
_, ax = plt.subplots(figsize=(9, 2.8), layout="constrained")
features.filter(like=f"factor{factor}")[:360].plot(ax=ax, xlabel="row")
ax.fill_between(range(360), *ax.get_ylim(), where=busy[:360] == 0, color="0.92")

# %%
# ``likelihood``: a burst need not move the features
# --------------------------------------------------
# Now a few cells get 100 more. Under the Poisson likelihood a factor must rise to
# explain each. Under the negative binomial, it is one large event.
bursty = X + 100 * (rng.random(X.shape) < 0.005)
_, axes = plt.subplots(2, figsize=(9, 4), layout="constrained", sharex=True)
for ax, name in zip(axes, ("poisson", "negative_binomial"), strict=True):
    model = DPGDSTransformer(3, likelihood=name, random_state=0)
    ax.plot(model.fit_transform(bursty)[:360])
    ax.set(title=name, ylabel="theta")
plt.show()
