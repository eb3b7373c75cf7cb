"""Coherence and diversity of each layer's topics, beside two LDAs and NMF.

Every method learns from the same rows, and is judged on others.
"""

from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import panel_peers
import tomotopy
from common import parser, print_table
from scipy import sparse
from sklearn.decomposition import NMF, LatentDirichletAllocation
from sklearn.feature_extraction.text import CountVectorizer
from threadpoolctl import threadpool_limits

from skdpgds import DPGDSTransformer
from skdpgds.datasets import load_state_of_the_union
from skdpgds.metrics import topic_coherence, topic_diversity

WIDTHS = (32, 16, 8)
SPEECHES = "speeches"
LEAST_WORDS = 20  # in a paragraph. Headings and greetings are shorter.
N_WORDS = 3000
HELD_OUT_ONE_IN = 4  # of the years
LDA_PASSES = 30  # three times scikit-learn's default


class Corpus(NamedTuple):
    """What our model learns from and how, the same as plain rows, and other rows."""

    samples: Any
    settings: dict[str, Any]
    train: sparse.csr_array
    test: sparse.csr_array


def speeches(one_in: int) -> Corpus:
    """Return the paragraphs of the addresses, of which some years' are held out."""
    dated = [
        (year, paragraph)
        for year, text in zip(*load_state_of_the_union(), strict=True)
        for paragraph in text.split("\n\n")
        if len(paragraph.split()) >= LEAST_WORDS
    ][::one_in]
    words = CountVectorizer(
        max_features=N_WORDS, stop_words="english", token_pattern="[a-z]{3,}"
    )
    train = words.fit_transform(text for year, text in dated if year % HELD_OUT_ONE_IN)
    test = words.transform(text for year, text in dated if not year % HELD_OUT_ONE_IN)
    return Corpus(train, {"scale": "per_step"}, not_empty(train), not_empty(test))


def panel(folder: Path, name: str) -> Corpus:
    """Return a panel, of which the last sequences are held out."""
    train, test = panel_peers.split(panel_peers.load(folder, name)[0])
    return Corpus(train, {}, not_empty(train.X), not_empty(test.X))


def not_empty(X: Any) -> sparse.csr_array:
    """Drop the empty rows, beside which any two columns seem to go together."""
    X = sparse.csr_array(X, dtype=np.float64)
    return X[np.flatnonzero(np.diff(X.indptr))]


def collapsed_lda(X: sparse.csr_array, width: int, seed: int, n_sweeps: int) -> NMF:
    """Run tomotopy's Gibbs sampler, and put its topics where the scores read them."""
    model = tomotopy.LDAModel(k=width, seed=seed)
    cuts = X.indptr[1:-1]
    rows = zip(np.split(X.indices, cuts), np.split(X.data, cuts), strict=True)
    for columns, counts in rows:
        model.add_doc(columns.repeat(counts.astype(np.int64)).astype(str).tolist())
    model.train(n_sweeps, workers=1)
    holder = NMF(width)
    holder.components_ = np.zeros((width, X.shape[1]))
    used = [int(word) for word in model.used_vocabs]
    holder.components_[:, used] = [model.get_topic_word_dist(k) for k in range(width)]
    return holder


def topics(
    corpus: Corpus, seed: int, n_sweeps: int
) -> Iterator[tuple[int, str, Any, int]]:
    """Yield a number of topics, a method's name, its model, and the layer to score."""
    ours = DPGDSTransformer(WIDTHS, n_threads=1, random_state=seed, **corpus.settings)
    ours.fit(corpus.samples)
    for layer, width in enumerate(WIDTHS):
        yield width, f"skdpgds, layer {layer}", ours, layer
        collapsed = collapsed_lda(corpus.train, width, seed, n_sweeps)
        yield width, "tomotopy LDA", collapsed, 0
        peers = {
            "scikit-learn LDA": LatentDirichletAllocation(width, max_iter=LDA_PASSES),
            "scikit-learn NMF": NMF(width),
            "scikit-learn KL-NMF": NMF(width, solver="mu", beta_loss=1),
        }
        for name, peer in peers.items():
            yield width, name, peer.set_params(random_state=seed).fit(corpus.train), 0


def rows_of(corpus: Corpus, n_seeds: int, n_sweeps: int) -> Iterator[list[Any]]:
    """Yield the table's rows: means over the seeds, and the range of the coherence."""
    scores: dict[tuple[int, str], list[list[float]]] = {}
    for seed in range(n_seeds):
        for width, name, model, layer in topics(corpus, seed, n_sweeps):
            coherence = topic_coherence(model, corpus.test, layer=layer)
            diversity = topic_diversity(model, corpus.test, layer=layer)
            scores.setdefault((width, name), []).append([coherence, diversity])
    for (width, name), by_seed in scores.items():
        coherences, diversities = np.transpose(by_seed)
        yield [
            width,
            name,
            f"{coherences.mean():.3f}",
            f"{np.ptp(coherences):.3f}",
            f"{diversities.mean():.2f}",
        ]


def main() -> None:
    """Print a table for each data set. Higher is better."""
    command = parser(__doc__)
    command.add_argument(
        "names", nargs="*", default=[SPEECHES, "journey"], help="speeches, or panels"
    )
    command.add_argument("--seeds", type=int, default=3)
    command.add_argument("--sweeps", type=int, default=1000, help="of tomotopy")
    command.add_argument("--shrink", type=int, default=1, help="keep 1 paragraph in N")
    asked = command.parse_args()
    header = "topics", "method", "coherence", "its range", "diversity"
    for name in asked.names:
        corpus = speeches(asked.shrink) if name == SPEECHES else panel(asked.data, name)
        title = f"{name}: {corpus.train.shape} to learn, {corpus.test.shape} to judge"
        with threadpool_limits(1):
            print_table(title, header, rows_of(corpus, asked.seeds, asked.sweeps))


if __name__ == "__main__":
    main()
