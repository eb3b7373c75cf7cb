"""A fit to a Dask collection whose rows stay on the workers."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from .._distributed.blocks import matching_blocks
from .._distributed.cluster import current_client, hosting
from .._distributed.solver import ClusterSolver
from .._effects.dataset import Dataset
from .._effects.effects import Effects
from .._inference.chains import run_chains
from .._input.conditions import Conditions
from .._input.row_data import RowData
from .._input.table import Table
from .fit import model_of, with_end_state
from .model import Model
from .settings import Settings

_LAST_ROWS = 1000  # are fetched: they hold the labels, the timeline and the last state


class NotDistributable(Exception):
    """What stands in the way of a fit on the cluster, and its cure."""


def fit_on_cluster(
    old: Model | None,
    X: Any,
    data: RowData,
    settings: Settings,
    read: Callable[[Any, RowData], Table],
) -> tuple[Model, list[Any]]:
    """Return the model, and Dask arrays of each layer's theta and then of delta."""
    client = current_client()
    obstacles = {
        "there are no sequence_ids. Label independent sequences": data.sequence_ids
        is None,
        "there is no client. Start a dask.distributed.Client": client is None,
        "only solver='gibbs' spreads. Use that": settings.schedule.solver != "gibbs",
        "seasons and covariates are learned on one machine. Give their factors for "
        "each row as exposure": settings.season is not None
        or data.covariates is not None,
        "the negative binomial is tuned on one machine. Use another likelihood": (
            settings.likelihood == "negative_binomial"
        ),
    }
    if found := [reason for reason, applies in obstacles.items() if applies]:
        raise NotDistributable(found[0])
    with hosting(client) as cluster:
        block = cluster.load(matching_blocks(X, data), _LAST_ROWS)
        solver = ClusterSolver(cluster, settings.n_threads)
        if solver.is_uneven:
            raise NotDistributable(
                "single cells are missing or have their own exposure. Fill them in, or "
                "mark whole rows as missing"
            )
        table = read(block.pop("X"), RowData(**block)).first()
        effort = None if table.exposure is None else np.array([[solver.usual_effort]])
        effects = Effects(usual_effort=effort)
        last = Dataset(table.series, table.conditions, effects).under(effects)
        job = settings.job(solver.sample(), solver.summary, old)
        job = replace(job, solver=partial(solver.solve, last=last.series), n_jobs=None)
        model = replace(  # None of what describes the rows holds for the last alone.
            model_of(run_chains(job), job.seed, table, last, old),
            unseen=np.empty(0, np.int64),
            conditions=Conditions(n_steps=0),
            longest=solver.summary.longest,
            checksum=None,
            fingerprints=None,
        )
        states = cluster.states(model.best, model.chains[model.best].order or [])
    model = with_end_state(model, last, model.start, settings)
    return model, states
