"""From the State of the Union texts to tuned features, topics and a forecast."""

import argparse

import matplotlib.pyplot as plt
import numpy as np
from sklearn.feature_extraction.text import CountVectorizer
from sklearn.linear_model import Ridge
from sklearn.model_selection import GridSearchCV, TimeSeriesSplit
from sklearn.pipeline import Pipeline

from skdpgds import DPGDSRegressor, DPGDSTransformer, plotting
from skdpgds.datasets import load_state_of_the_union
from skdpgds.metrics import top_m_precision, top_m_precision_scorer

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--figure", default="overview.png", help="where to save the figure")
figure_path = parser.parse_args().figure

years, texts = load_state_of_the_union()
print(f"{len(texts)} years of addresses, {years[0]}-{years[-1]}; the last is held out.")

# Dropping the words that nearly every address uses leaves those that mark an era.
words = CountVectorizer(
    max_features=1000, max_df=0.7, stop_words="english", token_pattern=r"[a-z]{3,}"
)
counts = words.fit_transform(texts[:-1])

# From the layers' features of one year, a ridge regression predicts the next's words.
pipeline = Pipeline(
    [
        ("topics", DPGDSTransformer(scale="per_step", random_state=0)),
        ("ridge", Ridge()),
    ]
)
search = GridSearchCV(
    pipeline,
    {"topics__n_components": [32, (32, 16, 8)], "topics__normalize": [False, True]},
    scoring=top_m_precision_scorer,
    cv=TimeSeriesSplit(n_splits=2, test_size=20),
    refit=False,
).fit(counts[:-1], counts[1:].toarray())
print("\nTop-50 precision for the next year, in time-ordered cross-validation:")
results = search.cv_results_
for tried, score in zip(results["params"], results["mean_test_score"], strict=True):
    layers, shares = tried.values()
    print(f"  layers {layers}{', as shares' * shares}: {score:.3f}")

# On so few rows, a fixed persistence gives the upper layers more distinct topics.
topics = DPGDSTransformer(persistence=0.5, max_iter=2000, random_state=0).fit(counts)
names = topics.get_feature_names_out()
print(f"\n{len(names)} features for each year, from {names[0]} to {names[-1]}.")
for layer, theta in reversed(list(enumerate(topics.theta_))):
    print(f"\nLayer {layer}: the heaviest of {theta.shape[1]} topics, by peak year")
    for factor, top in enumerate(topics.top_features(layer, 8, words)[:5]):
        print(f"  {years[theta[:, factor].argmax()]}  {' '.join(top)}")

model = DPGDSRegressor(random_state=0).fit(counts)
forecast, actual = model.forecast(), words.transform(texts[-1:])
expected = words.get_feature_names_out()[np.argsort(-forecast[0])[:15]]
print(f"\nForecast for {years[-1]}:\n  {' '.join(expected)}")
for name, guess in (("the forecast", forecast), (f"repeating {years[-2]}", counts[-1])):
    print(f"Top-50 precision of {name}: {top_m_precision(actual, guess):.2f}")
print(f"The model's weight in the blend: {model.blend_weights_['model']:.2f}")

figure = plt.figure(figsize=(11, 9.5), layout="constrained")
upper, lower = figure.subfigures(2, height_ratios=(5, 4))
plotting.plot_trajectories(
    topics, times=years[:-1], feature_names=words, ax=upper.subplots(3)
)
plotting.plot_hierarchy(topics, feature_names=words, ax=lower.subplots())
figure.savefig(figure_path, dpi=90, bbox_inches="tight")
print(f"\nSaved {figure_path}.")
