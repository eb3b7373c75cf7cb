"""Judge the terms by their losses, and penalise those that are failing.

These are fixed rules, for what no training row has shown the networks.
"""

from __future__ import annotations

import math
from collections.abc import Iterable
from dataclasses import dataclass, replace

import numpy as np

from ..._blend.cases import ABSENT, Cases, TrainingRange
from .settings import SETTINGS


@dataclass(frozen=True)
class LogLosses:
    """The logs of the terms' running one-step losses, at one gain."""

    best: np.ndarray  # (n, n_columns): the lowest among the terms that a cell has
    over_best: np.ndarray  # (n_terms, n, n_columns): zero for a term that is absent

    @classmethod
    def of(cls, losses: np.ndarray, absent: np.ndarray) -> LogLosses:
        """Compare losses, (n, n_terms * n_columns). `absent` is like `over_best`."""
        n_terms, n_rows, n_columns = absent.shape
        by_term = losses.reshape(n_rows, n_terms, n_columns).swapaxes(0, 1)
        logs = np.log(by_term.astype(np.float32, order="C") + SETTINGS.loss_floor)
        best = np.where(absent, np.inf, logs).min(axis=0)
        return cls(best=best, over_best=np.where(absent, 0, logs - best))

    def dispersion(self) -> np.ndarray:
        """Return the best term's loss beyond what noise alone would give."""
        return (np.exp(self.best) - SETTINGS.noise_loss).clip(SETTINGS.least_dispersion)


def loss_penalties(recent: LogLosses, absent: np.ndarray) -> np.ndarray:
    """Penalise a term that is failing in a column, or over the columns as a whole."""
    shared = recent.over_best.mean(axis=-1, keepdims=True)
    over_best = np.maximum(recent.over_best, shared)
    beyond = np.maximum(over_best - math.log(SETTINGS.loss_tolerance), 0)
    return np.where(absent, ABSENT, SETTINGS.loss_penalty * beyond)


def with_reversion(
    terms: dict[str, np.ndarray], penalties: dict[str, np.ndarray]
) -> np.ndarray:
    """Return the model's penalty, raised by that of the slow average.

    Further ahead the model returns to its slow layers, which no one-step loss shows. So
    as far as it has gone toward a slow average that alone is failing, it fails too.
    """
    fast = terms["fast_average"]
    slow = terms["slow_average"]
    whole_way = np.where(slow == fast, np.inf, slow - fast)
    share = ((terms["model"] - fast) / whole_way).clip(0, 1)
    excuse = SETTINGS.reversion_excuse * penalties["fast_average"]
    return np.maximum(penalties["model"], share * penalties["slow_average"] - excuse)


def doubted(
    cases: Cases, model_terms: Iterable[str], training_range: TrainingRange
) -> Cases:
    """Drop the model if it strays further from all averages than a holdout fit did.

    A shock in the rows that the holdout fits had not seen can mislead the model alone.
    """
    cases = replace(cases, penalties=np.array(cases.penalties))
    for name in model_terms:
        stray = f"stray:{name}"
        highest = training_range.highest[cases.layout.inputs.index(stray)]
        beyond = np.maximum(cases.input(stray) - highest - SETTINGS.stray_slack, 0)
        cases.penalty(name)[...] += SETTINGS.stray_penalty * beyond
    return cases
