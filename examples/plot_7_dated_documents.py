"""Topics over time in dated documents
===================================

Many documents share a date: here, the paragraphs of each year's State of the Union
address. Give each a row of its own. Sums by year would blur the topics, since nearly
every year touches on all of them.
"""

# %%
# One row for each paragraph
# --------------------------
# The documents must be sorted by date. The dates themselves stay out of the fit.
import matplotlib.pyplot as plt
from sklearn.feature_extraction.text import CountVectorizer
from sklearn.pipeline import make_pipeline

from skdpgds import DPGDSTransformer, plotting
from skdpgds.datasets import load_state_of_the_union
from skdpgds.metrics import topic_coherence, topic_diversity

years = []
paragraphs = []
for year, text in zip(*load_state_of_the_union(), strict=True):
    for paragraph in text.split("\n\n"):
        if len(paragraph.split()) >= 20:  # Headings and greetings are shorter.
            years.append(year)
            paragraphs.append(paragraph)
print(f"{len(paragraphs):,} paragraphs in {len(set(years))} years")

# %%
# Count the words, and fit
# ------------------------
# With ``scale="per_step"``, a long paragraph does not count as a rise in its topics.
pipeline = make_pipeline(
    CountVectorizer(max_features=3000, stop_words="english", token_pattern="[a-z]{3,}"),
    DPGDSTransformer(scale="per_step", random_state=0),
).fit(paragraphs)
words, model = pipeline
for top in model.top_features(n=7, feature_names=words, relevance=0.6)[:12]:
    print(" ".join(top))
print(f"\nCoherence {topic_coherence(pipeline, paragraphs):.2f}")
print(f"Diversity {topic_diversity(pipeline, paragraphs):.2f}")

# %%
# Topics over time
# ----------------
# ``times`` has a year for each paragraph, and a line is the mean over each year's.
plotting.plot_trajectories(pipeline, layers=[2, 0], n_factors=5, times=years)
plt.show()

# %%
# Explore them
# ------------
# The page shows itself in a notebook. ``page.save("speeches.html")`` writes it to a
# file. Search for "gold", or click a factor of the top layer.
page = plotting.explore(pipeline, times=years)

# %%
# A document's features depend on those before it
# -----------------------------------------------
# Unlike LDA, the model reads each document in the light of the earlier ones. That helps
# where neighbours are alike, and the upper layers mostly describe the neighbourhood. So
# keep documents in order for ``transform`` too, and test a classifier on later ones: a
# shuffled split lets neighbours leak. Here one paragraph follows two different pasts.
paragraph = paragraphs[10_000]
for past in (paragraphs[:50], paragraphs[-50:]):
    features = pipeline.transform([*past, paragraph])[-1]
    print("Its features in the top layer:", features[-8:].round(1))
