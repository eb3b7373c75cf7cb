"""Fit an estimator to a Dask collection whose rows stay on the workers."""

from __future__ import annotations

from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from .._distributed.blocks import matching_blocks
from .._distributed.cluster import Cluster, current_client, hosting
from .._distributed.solver import ClusterSolver
from .._input.conditions import Conditions
from .._input.row_data import RowData
from .._input.table import Table
from .base import BaseDPGDS
from .parameters import follows_training, read_n_threads, read_schedule
from .planning import plan_fit

_LAST_ROWS = 1000  # are fetched: they hold the labels, the timeline and the last state


def fit_on_cluster(estimator: BaseDPGDS, X: Any, data: RowData) -> str | None:
    """Fit, or return what stands in the way and its cure."""
    read_schedule(estimator), follows_training(estimator)
    client = current_client()
    obstacles = {
        "there are no sequence_ids. Label independent sequences": data.sequence_ids
        is None,
        "there is no client. Start a dask.distributed.Client": client is None,
        "only solver='gibbs' spreads. Use that": estimator.solver != "gibbs",
        "seasons and covariates are learned on one machine. Give their factors for "
        "each row as exposure": estimator.season is not None
        or data.covariates is not None,
        "the negative binomial is tuned on one machine. Use another likelihood": (
            estimator.likelihood == "negative_binomial"
        ),
    }
    if found := [reason for reason, applies in obstacles.items() if applies]:
        return found[0]
    with hosting(client) as cluster, estimator._all_or_nothing():
        last = cluster.load(matching_blocks(X, data), _LAST_ROWS)
        solver = ClusterSolver(cluster, read_n_threads(estimator))
        if solver.is_uneven:
            return (
                "single cells are missing or have their own exposure. Fill them in, or "
                "mark whole rows as missing"
            )
        table = estimator._read_training(last.pop("X"), RowData(**last), False)
        _learn(estimator, table, cluster, solver)
    return None


def _learn(
    estimator: BaseDPGDS, last: Table, cluster: Cluster, solver: ClusterSolver
) -> None:
    old, whole = estimator._resumed(False), solver.whole
    if old is not None:
        old.best_posterior.likelihood.check(whole.summary)
    plan = plan_fit(
        estimator, old, last, None, streaming=False, forecasts=None, whole=whole
    )
    effects, conditions = plan.given.effects, plan.given.conditions
    if effects.usual_effort is not None:
        effects = replace(effects, usual_effort=np.array([[solver.usual_effort]]))
    solve = partial(
        solver.solve, last=plan.job.series.exposed(effects.exposure(conditions))
    )
    job = replace(plan.job, series=solver.sample(), solver=solve, n_jobs=None)
    estimator._run(plan, job)
    estimator._fitted = fitted = replace(
        estimator._fitted,
        effects=effects,
        unseen=np.empty(0, np.int64),
        conditions=Conditions(n_steps=0),
        checksum=None,
        fingerprints=None,
    )
    order = fitted.chains[fitted.best].order
    assert order is not None
    *estimator.theta_, delta = cluster.states(fitted.best, order)
    if fitted.best_posterior.priors.per_step:
        estimator.delta_ = delta
