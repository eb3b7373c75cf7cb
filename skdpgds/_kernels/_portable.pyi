# The interface of every build. src_cython/ documents shapes and what is written.

from collections.abc import Sequence
from typing import Any

from numpy import ndarray

class Team:
    n_threads: int
    def __init__(self, n_threads: int = 1) -> None: ...
    def serve(self, worker: int) -> None: ...
    def close(self) -> None: ...
    def finish_background(self) -> None: ...

def widest_supported() -> int: ...
def draw_log_gammas(shapes: ndarray, key: int) -> ndarray: ...
def draw_table_counts(customers: int, shape: float, size: int, key: int) -> ndarray: ...
def allocate(
    cells: Any,
    likelihood: Any,
    exposure: ndarray,
    layer: Any,
    tally: Any,
    key: int,
    team: Team,
) -> tuple[float, int]: ...
def backward(path: Any, tallies: Sequence[Any], key: int, team: Team) -> None: ...
def draw_scale_factor(
    path: Any,
    tallies: Sequence[Any],
    exposure: ndarray,
    moving: bool,
    key: int,
    team: Team,
) -> tuple[float, float]: ...
def draw_delta(path: Any, tally: Any, observed: ndarray, key: int) -> ndarray: ...
def draw_strengths(
    layer: Any, tally: Any, priors: Any, initial_rate: float, key: int, team: Team
) -> tuple[float, float]: ...
def write_transition_prior(layer: Any, out: ndarray) -> None: ...
def draw_dirichlets(updates: Sequence[Any], key: int, team: Team) -> None: ...
def start_dirichlets(updates: Sequence[Any], key: int, team: Team) -> None: ...
def forward(
    path: Any,
    tallies: Sequence[Any],
    exposure: ndarray,
    mean_sums: Sequence[ndarray | None],
    key: int,
    team: Team,
) -> None: ...
def filter_rows(
    path: Any,
    rows: Any,
    likelihood: Any,
    coverage: ndarray,
    start_scales: ndarray,
    n_rounds: int,
    sparsity: float,
    team: Team,
) -> tuple[ndarray, ndarray]: ...
def project(rows: ndarray, matrix: ndarray) -> ndarray: ...
