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
def padded(n_rows: int, width: int, dtype: Any = ...) -> ndarray: ...
def draw_log_gammas(shapes: ndarray, key: int) -> ndarray: ...
def draw_poisson_counts(rates: ndarray, key: int) -> ndarray: ...
def draw_table_counts(customers: ndarray, shapes: ndarray, key: int) -> ndarray: ...
def cover(exposure: Any, loadings: ndarray, out: ndarray, team: Team) -> None: ...
def expose_theta(
    exposure: Any, scales: ndarray, theta: ndarray, out: ndarray, team: Team
) -> None: ...
def top_up_theta(
    exposure: Any, scales: ndarray, layer: Any, tally: Any, key: int, team: Team
) -> ndarray: ...
def top_up_loadings(
    exposure: Any, scales: ndarray, layer: Any, tally: Any, key: int, team: Team
) -> float: ...
def allocate(
    cells: Any,
    likelihood: Any,
    exposure: ndarray,
    layer: Any,
    tally: Any,
    key: int,
    team: Team,
) -> float: ...
def backward(path: Any, tallies: Sequence[Any], key: int, team: Team) -> None: ...

class ScaleDensity:
    def __init__(
        self,
        path: Any,
        tallies: Sequence[Any],
        exposure: ndarray,
        share: float,
        team: Team,
    ) -> None: ...
    def __call__(self, point: list[float], lowest: int) -> tuple[float, float]: ...

def slice_scales(
    density: Any,
    point: list[float],
    bounds: list[list[float]],
    widths: list[float],
    key: int,
) -> float: ...
def maximise_theta(
    theta: ndarray, counts: ndarray, coverage: ndarray, prior: float, team: Team
) -> None: ...
def expect_counts(
    cells: Any,
    likelihood: Any,
    exposure: ndarray,
    weights: ndarray,
    cross_weights: ndarray,
    out: ndarray,
    team: Team,
) -> None: ...
def count_and_mass(theta: ndarray, tally: Any, weights: ndarray) -> ndarray: ...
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
    scales: ndarray,
    mean_sums: Sequence[ndarray | None],
    key: int,
    team: Team,
) -> None: ...
def filter_rows(
    path: Any,
    cells: Any,
    row_exposure: ndarray,
    coverage: ndarray,
    start_scales: ndarray,
    n_rounds: int,
    sparsity: float,
    team: Team,
) -> tuple[ndarray, ndarray]: ...
def project(rows: ndarray, matrix: ndarray) -> ndarray: ...
def running_ratios(
    values: ndarray, exposure: ndarray, gains: ndarray, state: ndarray, slots: ndarray
) -> ndarray: ...
def clip_spikes(
    values: ndarray, exposure: ndarray, state: ndarray, limit: float, unit: float
) -> ndarray: ...
def run_network(
    inner: ndarray, outer: ndarray, inputs: ndarray, units: ndarray, outputs: ndarray
) -> None: ...
def write_gradient(
    outer: ndarray,
    units: ndarray,
    slopes: ndarray,
    inner_gradient: ndarray,
    outer_gradient: ndarray,
) -> None: ...
def write_mixer_gradients(facts: ndarray, outputs: ndarray, binary: bool) -> float: ...
def adam_step(state: ndarray, rate: float, step: int, share: float) -> None: ...
def list_candidates(
    cells: Any,
    row_weights: ndarray,
    bounds: ndarray,
    queries: ndarray,
    n_seen: ndarray,
    decays: ndarray,
    n_frequencies: int,
    scoring: Any,
    starts: ndarray,
    columns: ndarray,
    facts: ndarray,
    totals: ndarray,
    all_scores: ndarray | None,
) -> None: ...
def select_in_rows(scores: ndarray, starts: ndarray, m: int) -> ndarray: ...
