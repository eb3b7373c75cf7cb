"""What a solver is asked to do, and what it returns."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, field

import numpy as np
from tqdm import tqdm

from .._model.state import LatentState
from .chain import Chain
from .posterior import Posterior
from .sums import Sums


@dataclass(frozen=True)
class BriefRun:
    """Fixed lengths for sweeps that stop early, in place of reading the trace."""

    start_mass: float  # a row's total theta at the start, from which it cannot go far
    n_occurrence_sweeps: int  # on which columns occur, if counts come in bursts
    n_bottom_sweeps: int  # of the bottom layer alone
    n_burn_in: int
    n_draws: int  # at least; more while the log-likelihood climbs


@dataclass(frozen=True)
class Batching:
    """How SGMCMC cuts its batches, and the sweeps that it spends around its steps."""

    whole_sequences: bool = False  # in place of windows of rows
    max_start_sweeps: int = 150  # on the sample that a new chain starts from
    # The last pass over all rows may cost this share of what the steps did.
    final_cost: float = 1.0
    min_final_sweeps: int = 30


@dataclass(frozen=True)
class Thinning:
    """Which draws to keep: the last `n_draws` of one in `every` after burn-in."""

    n_draws: int = 0
    every: int = 1
    with_states: bool = False  # those of single rows


@dataclass(frozen=True)
class Schedule:
    """A solver and its settings."""

    solver: str
    n_iter: int
    n_burn_in: int
    window: int = 60
    learning_decay: float = 0.5
    learning_offset: float = 50.0
    streaming: bool = False  # the rows add to those seen so far
    continues: bool = False  # and the first of them follows the last of those
    pace: float = 1.0  # the share of a whole step that each iteration takes
    progress: str | None = None  # the label of a progress bar
    stops_early: bool = False  # which makes the two counts upper limits
    least_draws: int = 0  # before it does, beyond what any fit keeps
    is_fine: bool = False  # whether its means must first be more precise than usual
    if_brief: BriefRun | None = None  # how to run, if these are sweeps that stop early
    batching: Batching = Batching()
    thinning: Thinning = Thinning()

    @property
    def brief(self) -> BriefRun | None:
        """Return the fixed lengths of this run, if it has any."""
        if self.stops_early and self.solver == "gibbs":
            return self.if_brief
        return None

    @property
    def sweeps_for_draws(self) -> bool:
        """Tell whether exact sweeps follow SGMCMC's steps, to give the kept draws.

        Its small steps leave the matrices too close together. Draws of all rows' states
        need sweeps over all rows anyway, and those can move the matrices as well.
        """
        wants_states = self.thinning.n_draws > 0 and self.thinning.with_states
        return self.solver == "sgmcmc" and wants_states and not self.streaming

    def label_of(self, stage: str) -> str | None:
        """Return the label of a stage's progress bar, or None if there are no bars."""
        return None if self.progress is None else f"{self.progress}, {stage}"

    def counted(self, n_steps: int, stage: str = "") -> Iterator[int]:
        """Count steps, behind a progress bar if there is a label."""
        if self.progress is None or not n_steps:
            yield from range(n_steps)
            return
        label = self.label_of(stage) if stage else self.progress
        with tqdm(total=n_steps, desc=label) as bar:
            for step in range(n_steps):
                bar.update()
                yield step


@dataclass(frozen=True)
class Run:
    """The outcome of one chain."""

    chain: Chain
    posterior: Posterior
    trace: dict[str, np.ndarray]
    n_burn_in: int
    holdout_fit: Posterior | None = None  # from the part of burn-in that saw fewer rows
    draws: list[Posterior] = field(default_factory=list)  # see draws.py


def summarise(
    chain: Chain,
    sums: Sums,
    theta: list[np.ndarray],
    delta: np.ndarray,
    average: LatentState,
) -> Posterior:
    """Turn sums into a posterior in the chain's own order. `last` is yet to be set."""
    loadings = [matrix.T for matrix in sums.means(sums.loadings)]
    transitions = [matrix.T for matrix in sums.means(sums.transitions)]
    link_parameters = sums.link_parameters / sums.n_draws
    return Posterior(
        priors=chain.priors,
        likelihood=chain.likelihood.with_parameters(link_parameters),
        dynamics=sums.dynamics,
        components=loadings[0],
        loadings=loadings[1:],
        transitions=transitions,
        theta=theta,
        delta=delta,
        average=average,
        last=average,
    )


def average_state(theta: list[np.ndarray], delta: np.ndarray) -> LatentState:
    """Return the mean state of some rows."""
    means = [layer.mean(axis=0, dtype=np.float64) for layer in theta]
    return LatentState(theta=means, delta=float(delta.mean()))
