"""A fit to a Dask collection whose rows stay on the workers."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from .._distributed.chunks import matching_chunks
from .._distributed.cluster import current_client, hosting
from .._distributed.solver import ClusterSolver
from .._effects.dataset import Dataset
from .._effects.effects import Effects
from .._inference.chains import run_chains
from .._input.conditions import Conditions
from .._input.row_data import RowData
from .._input.table import Table
from .fit import model_of
from .model import Model
from .row_plan import RowPlan
from .settings import Settings
from .sizing import Size

_LAST_ROWS = 1000  # are fetched: they hold the labels, the timeline and the last state


class NotDistributable(Exception):
    """What stands in the way of a fit on the cluster, and its cure."""


@dataclass(frozen=True)
class ClusterFit:
    """A model, and the Dask arrays of its training rows' states if they are stored."""

    model: Model
    theta: list[Any]  # for each layer
    delta: Any


def fit_on_cluster(
    X: Any,
    data: RowData,
    settings: Settings,
    previous: Model | None,
    read: Callable[[Any, RowData], Table],
) -> ClusterFit:
    """Run the chains on the current client. `read` checks the rows that are fetched."""
    client = current_client()
    _check_distributable(client, data, settings)
    with hosting(client) as cluster:
        last_rows = cluster.load(matching_chunks(X, data), _LAST_ROWS)
        solver = ClusterSolver(cluster, settings.n_threads)
        if solver.is_uneven:
            raise NotDistributable(
                "single cells are missing or have their own exposure. Fill them in, or "
                "mark whole rows as missing"
            )
        table = read(last_rows.pop("X"), RowData(**last_rows)).first()
        effort = None if table.exposure is None else np.array([[solver.usual_effort]])
        effects = Effects(usual_effort=effort)
        last = Dataset(table.series, table.conditions, effects).under(effects)

        settings = settings.sized(Size.of(solver.summary), previous)
        # No draw of a row's states leaves the workers.
        on_client = replace(settings, store_states=False)
        job = on_client.job(solver.sample(), solver.summary, previous)
        job = replace(job, solver=partial(solver.solve, last=last.series), n_jobs=None)
        model = model_of(run_chains(job), job.seed, table, last, previous)
        # These describe the last rows alone, and so do not hold for the fit.
        model = replace(
            model,
            unseen=np.empty(0, np.int64),
            conditions=Conditions(n_steps=0),
            longest=solver.summary.longest,
            checksum=None,
            fingerprints=None,
        )
        theta: list[Any] = []
        delta = None
        if settings.store_states:
            factor_order = model.chains[model.best].order or []
            *theta, delta = cluster.states(model.best, factor_order)
    model = RowPlan().with_end_state(model, last, model.start, settings)
    return ClusterFit(model, theta, delta)


def _check_distributable(client: Any, data: RowData, settings: Settings) -> None:
    if data.sequence_ids is None:
        raise NotDistributable("there are no sequence_ids. Label independent sequences")
    if client is None:
        raise NotDistributable("there is no client. Start a dask.distributed.Client")
    if settings.schedule.solver != "gibbs":
        raise NotDistributable("only solver='gibbs' spreads. Use that")
    if settings.season is not None or data.covariates is not None:
        raise NotDistributable(
            "seasons and covariates are learned on one machine. Give their factors for "
            "each row as exposure"
        )
    if settings.likelihood == "negative_binomial":
        raise NotDistributable(
            "the negative binomial is tuned on one machine. Use another likelihood"
        )
