"""Tiny made-up data sets, under the names and in the formats of the real ones.

docs/benchmarks/running.rst describes the formats. Each variant of a format that the
scripts treat differently is here once or more. Scores on these sets mean nothing.
"""

from pathlib import Path

import numpy as np
import pandas as pd
from scipy import sparse
from scipy.io import savemat

N_TOPICS = 3
PERIOD = 7  # in rows, so that a fit finds a week in the daily series


def write_all(folder: Path) -> None:
    """Write every made-up set into a folder."""
    rng = np.random.default_rng(0)
    write_matrices(folder, rng)
    write_series(folder, rng)
    write_labelled(folder, rng)
    write_panels(folder, rng)


def draw_counts(
    rng: np.random.Generator, n_rows: int, n_columns: int, mean: float
) -> np.ndarray:
    """Return (n_rows, n_columns) counts of a few topics that rise and fall."""
    topics = rng.dirichlet(np.ones(n_columns), N_TOPICS)
    phases = rng.uniform(0, 2 * np.pi, N_TOPICS)
    weights = 1 + np.sin(2 * np.pi * np.arange(n_rows)[:, None] / PERIOD + phases)
    return rng.poisson(mean * n_columns / N_TOPICS * weights @ topics)


def write_matrices(folder: Path, rng: np.random.Generator) -> None:
    """Write the paper's matrices, wide enough for its top 50."""
    for name in ("icews200123", "sotu", "nips", "dblp"):
        counts = draw_counts(rng, n_rows=20, n_columns=60, mean=2)
        savemat(folder / f"{name}.mat", {"Y_TV": counts.astype(np.uint8)})


def write_series(folder: Path, rng: np.random.Generator) -> None:
    """Write series with and without dates, covariates and gaps."""
    n_rows = 70
    n_columns = 4

    def dates(step: str) -> np.ndarray:
        index = pd.date_range("2020-01-01", periods=n_rows, freq=step)
        return np.datetime_as_string(index.to_numpy(), unit="m")

    sales = draw_counts(rng, n_rows, n_columns, mean=8).astype(float)
    closed_days = [10, n_rows - 5]  # One is a training row, and one a later row.
    sales[closed_days] = np.nan
    np.savez(
        folder / "pasta_sales.npz",
        X=sales,
        dates=dates("D"),
        covariates=rng.choice([0.0, 1.0], (n_rows, n_columns, 1)),
    )
    np.savez(
        folder / "auckland_pedestrians.npz",
        X=draw_counts(rng, n_rows, n_columns, mean=100),
        dates=dates("h"),
        covariates=rng.choice([0.0, 1.0], (n_rows, 1)),
    )
    np.savez(
        folder / "chicago_crime.npz",
        X=draw_counts(rng, n_rows, n_columns, mean=3),
        dates=dates("D"),
        covariates=rng.choice([0.0, 1.0], (n_rows, 2)),
    )
    np.savez(
        folder / "hospital.npz",
        X=draw_counts(rng, n_rows, n_columns, mean=100),
        dates=dates("MS"),
    )
    # The training rows must hold two of this series' periods of 52 weeks.
    weekly_cases = draw_counts(rng, n_rows=140, n_columns=n_columns, mean=3)
    np.savez(folder / "flu_bybw.npz", X=weekly_cases)


def write_labelled(folder: Path, rng: np.random.Generator) -> None:
    """Write a regression over several sequences, and a classification over one."""
    n_rows = 100
    counts = draw_counts(rng, n_rows, n_columns=6, mean=3).astype(np.uint8)
    np.savez(
        folder / "motor_cortex.npz",
        X=counts,
        y=rng.normal(counts[:, :2]),
        task="regression",
        sequence_ids=np.arange(n_rows) // 25,
    )
    np.savez(
        folder / "smart_home.npz",
        X=counts,
        y=counts[:, :3].argmax(axis=1),
        task="classification",
    )


def write_panels(folder: Path, rng: np.random.Generator) -> None:
    """Write one panel with labels, and one without."""
    n_sequences = 60  # The yardstick takes 56 principal components.
    n_columns = 110  # LightGBM ranks 100 candidates.
    lengths = rng.integers(3, 6, n_sequences)
    X = sparse.csr_array(draw_counts(rng, lengths.sum(), n_columns, mean=0.1))
    arrays = {
        "data": X.data,
        "indices": X.indices,
        "indptr": X.indptr,
        "shape": X.shape,
        "sequence_ids": np.arange(n_sequences).repeat(lengths),
    }
    labels = rng.choice([-1, 0, 1], n_sequences)  # -1 is no label.
    np.savez(folder / "journey.npz", y=labels, **arrays)
    np.savez(folder / "tafeng.npz", **arrays)
