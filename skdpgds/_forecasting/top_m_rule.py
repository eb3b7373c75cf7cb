"""A top-M metric with its options."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from .._utils.arguments import check_integer
from .top_m import shares_from_columns, shares_from_scores


@dataclass(frozen=True)
class TopM:
    """Gives a score to each row that counts."""

    metric: str
    m: int
    ties: str

    def check_width(self, n_features: int) -> None:
        """Refuse an m that would name every column."""
        if check_integer("m", self.m) >= n_features:
            raise ValueError(
                f"m={self.m} must be below n_features={n_features}, or every "
                "prediction would be perfect. Choose a smaller m."
            )

    def of_scores(self, truth: np.ndarray, scores: np.ndarray) -> np.ndarray:
        """Judge dense scores. Both are (n_rows, n_features)."""
        self.check_width(truth.shape[1])
        return shares_from_scores(truth, scores, self.m, self.metric, self.ties)

    def of_columns(self, truth: sparse.csr_array, named: np.ndarray) -> np.ndarray:
        """Judge the columns that were named for each row, best first."""
        return shares_from_columns(truth, named, self.m, self.metric, self.ties)
