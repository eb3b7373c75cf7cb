"""The tasks of against.py. They use the public API alone, so any version runs them."""

import json
import sys
import time
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np
from depth import read
from series import Case

from skdpgds import DPGDSTransformer


def parts(folder: Path, name: str) -> list[dict[str, Any]]:
    """Return the arguments for the first four fifths of the rows, and for the rest."""
    X, ids = read(folder, name)
    return [
        {"X": X[rows], "sequence_ids": None if ids is None else ids[rows]}
        for rows in np.split(np.arange(len(X)), [int(0.8 * len(X))])
    ]


def seconds_to_fit(model: Any, rows: dict[str, Any]) -> float:
    """Time a fit."""
    start = time.perf_counter()
    model.fit(**rows)
    return time.perf_counter() - start


def transformer(folder: Path, name: str, n_threads: int, seed: int) -> list[float]:
    """Fit the default transformer."""
    train, test = parts(folder, name)
    model = DPGDSTransformer(n_threads=n_threads, random_state=seed)
    return [seconds_to_fit(model, train), model.score(**test)]


def regressor(folder: Path, name: str, n_threads: int, seed: int) -> list[float]:
    """Fit the default forecaster, with the series' seasons and covariates."""
    case = Case.read(folder, name)
    model = case.regressor(n_threads=n_threads).set_params(random_state=seed)
    seconds = seconds_to_fit(model, case.rows(0, case.split))
    return [seconds, model.score(**case.rows(case.split))]


@cache
def burnt_in(folder: Path, name: str) -> DPGDSTransformer:
    """Return a chain to go on with."""
    model = DPGDSTransformer(max_iter=60, warm_start=True, n_threads=1, random_state=0)
    return model.fit(**parts(folder, name)[0])


def sweep(folder: Path, name: str, n_threads: int, _seed: int) -> list[float]:
    """Time one sweep, as the difference between a longer and a shorter warm start."""
    model, (train, _) = burnt_in(folder, name), parts(folder, name)
    short, long = (
        seconds_to_fit(model.set_params(max_iter=n, n_threads=n_threads), train)
        for n in (2, 22)
    )
    return [(long - short) / 20, np.nan]


if __name__ == "__main__":
    for line in sys.stdin:
        task, folder, *details = json.loads(line)
        action = {"transformer": transformer, "regressor": regressor, "sweep": sweep}
        print(json.dumps(action[task](Path(folder), *details)), flush=True)
