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
    write_dated_panel(folder, rng)
    write_baskets(folder, rng)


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


def panel_arrays(counts: np.ndarray, lengths: np.ndarray) -> dict[str, np.ndarray]:
    """Return what every panel's file holds, for sequences of some lengths."""
    X = sparse.csr_array(counts)
    return {
        "data": X.data,
        "indices": X.indices,
        "indptr": X.indptr,
        "shape": np.array(X.shape),
        "sequence_ids": np.arange(len(lengths)).repeat(lengths),
    }


def write_panels(folder: Path, rng: np.random.Generator) -> None:
    """Write one panel with labels, and one without."""
    n_sequences = 60  # The yardstick takes 56 principal components.
    n_columns = 110  # LightGBM ranks 100 candidates.
    lengths = rng.integers(3, 6, n_sequences)
    arrays = panel_arrays(draw_counts(rng, lengths.sum(), n_columns, mean=0.1), lengths)
    labels = rng.choice([-1, 0, 1], n_sequences)  # -1 is no label.
    np.savez(folder / "journey.npz", y=labels, **arrays)
    np.savez(folder / "tafeng.npz", **arrays)


def write_dated_panel(folder: Path, rng: np.random.Generator) -> None:
    """Write a panel whose sequences begin, pause and end at different periods."""
    n_sequences = 40
    n_periods = 14  # Boosting learns from origins up to five before the first.
    starts = rng.integers(0, 10, n_sequences)
    stops = rng.integers(starts + 1, n_periods + 1)
    steps = np.concatenate([*map(np.arange, starts, stops)])
    counts = draw_counts(rng, len(steps), n_columns=30, mean=0.2)
    counts[rng.random(len(steps)) < 0.2] = 0
    np.savez(folder / "retail.npz", step=steps, **panel_arrays(counts, stops - starts))


def write_baskets(folder: Path, rng: np.random.Generator) -> None:
    """Write users' baskets with one split, and with three of which one repeats."""
    n_users = 30
    lengths = rng.integers(3, 6, n_users)
    baskets = np.minimum(draw_counts(rng, lengths.sum(), n_columns=30, mean=0.2), 1)
    baskets[~baskets.any(axis=1), 0] = 1  # No basket is empty.
    arrays = panel_arrays(baskets, lengths)
    parts = np.resize([0, 0, 0, 1, 2], n_users)
    np.savez(folder / "dc_dnntsp.npz", split=parts, **arrays)
    np.savez(folder / "tafeng_reality.npz", split=[parts, parts[::-1], parts], **arrays)
