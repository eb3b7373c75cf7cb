"""Counts with labels, and the linear model that judges features of them."""

from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from sklearn.base import clone
from sklearn.decomposition import PCA
from sklearn.linear_model import LogisticRegression, Ridge
from sklearn.model_selection import KFold
from sklearn.preprocessing import normalize

LABELLED = (
    "motor_cortex",
    "head_direction",
    "hippocampus",
    "smart_home",
    "austen_paragraphs",
)
SOLVED = 0.05  # in a ratio, a lower error counts as this


@dataclass(frozen=True)
class Labelled:
    """The first 70% of the rows are for training."""

    X: np.ndarray
    y: np.ndarray
    ids: np.ndarray | None
    has_classes: bool

    @classmethod
    def read(cls, folder: Path, name: str) -> "Labelled":
        """Read a .npz file."""
        file = np.load(folder / f"{name}.npz")
        has_classes = str(file["task"]) == "classification"
        return cls(file["X"], file["y"], file.get("sequence_ids"), has_classes)

    @property
    def split(self) -> int:
        """Return the number of training rows."""
        return int(0.7 * len(self.X))

    def rows(self, stop: int | None = None) -> dict[str, Any]:
        """Return the arguments that give an estimator the first rows."""
        ids = None if self.ids is None else self.ids[:stop]
        return {"X": self.X[:stop], "sequence_ids": ids}

    @property
    def targets(self) -> np.ndarray:
        """Return the labels as indicators, or as numbers of unit variance."""
        if self.has_classes:
            return pd.get_dummies(self.y).to_numpy(float)
        return self.y.reshape(len(self.y), -1) / self.y[: self.split].std(axis=0)

    def relative_error(self, predicted: np.ndarray) -> float:
        """Return the test rows' squared error, over that of the training mean."""
        train, test = np.split(self.targets, [self.split])
        return np.square(test - predicted).sum() / np.square(test - train.mean(0)).sum()

    def errors(self, features: np.ndarray) -> tuple[float, float]:
        """Judge features by a linear model: on held-out training rows, and later."""
        n, targets = self.split, self.targets
        features = features / np.sqrt(features[:n].var(axis=0).sum())
        features = features - features[:n].mean(axis=0)

        def predict(penalty: float, train: Any, test: Any) -> np.ndarray:
            if not self.has_classes:
                model = Ridge(penalty * len(train)).fit(features[train], targets[train])
                return model.predict(features[test]).reshape(len(test), -1)
            model = LogisticRegression(C=1 / (penalty * len(train)))
            model.fit(features[train], self.y[train])
            chances = pd.DataFrame(
                model.predict_proba(features[test]), columns=model.classes_
            )
            return chances.reindex(columns=np.unique(self.y), fill_value=0).to_numpy()

        def held_out(penalty: float) -> float:
            return sum(
                np.square(targets[test] - predict(penalty, train, test)).sum()
                for train, test in KFold(4).split(range(n))
            )

        ends = (-6, -2, 5) if self.has_classes else (-6, 1, 15)
        least, best = min((held_out(each), each) for each in np.logspace(*ends))
        return least, self.relative_error(
            predict(best, range(n), range(n, len(targets)))
        )

    def reduced(self, model: Any, features: np.ndarray) -> np.ndarray:
        """Fit a transformer to the training rows, and apply it to all."""
        return clone(model).fit(features[: self.split]).transform(features)

    def hand_made(self, as_shares: bool) -> np.ndarray:
        """Return roots of three exponential averages, or of their shares, then PCA."""
        usual, averages = self.X[: self.split].mean(axis=0), []
        starts = np.zeros(len(self.X), bool)
        starts[1:] = self.ids is not None and self.ids[1:] != self.ids[:-1]
        for gain in (0.5, 0.15, 0.04):
            level, found = usual, np.empty(self.X.shape)
            for t, row in enumerate(self.X):
                level = usual if starts[t] else level
                found[t] = level = level + gain * (row - level)
            averages.append(np.sqrt(normalize(found, "l1") if as_shares else found))
        stacked = np.hstack(averages)
        return self.reduced(PCA(min(56, stacked.shape[1]), random_state=0), stacked)
