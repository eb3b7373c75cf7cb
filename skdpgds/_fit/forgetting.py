"""What ``store_states=False`` drops from a fitted model, and what then cannot be done.

Whatever a model comes to hold of single rows or sequences must be dropped here. Only
the draws of theta are never made, since they could fill the memory.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from .._inference.chain import NO_SERIES, Chain
from .._inference.posterior import Posterior
from .._input.conditions import Conditions
from .._input.table import Table
from .._model.state import over_rows
from .buffer import StreamBuffer
from .model import Model
from .settings import Settings

_SOME_LABEL = "dropped"  # It still tells that the rows came in sequences.


def without_states(model: Model) -> Model:
    """Return a model that serves alike, and whose size does not depend on the rows.

    The number of rows and one checksum of them all stay. By those, undated training
    rows find their place in the seasons again, as in `fit_transform`.
    """
    posteriors = [_posterior_without_rows(means) for means in model.posteriors]
    model = replace(
        model,
        chains=[_chain_without_rows(chain) for chain in model.chains],
        forecaster=replace(model.forecaster, posteriors=posteriors),
        buffer=StreamBuffer(n_taught=model.buffer.n_taught, n_new=model.buffer.n_new),
        conditions=Conditions(n_steps=model.conditions.n_steps),
        last_sequence=None if model.last_sequence is None else _SOME_LABEL,
        fingerprints=None,
        stores_states=False,
    )
    return model if model.panel is None else _without_sequences(model)


def _posterior_without_rows(posterior: Posterior) -> Posterior:
    n_deltas = 0 if posterior.priors.per_step else 1
    return replace(
        posterior,
        theta=[np.empty((0, width)) for width in posterior.priors.widths],
        delta=posterior.delta[:n_deltas].copy(),
    )


def _chain_without_rows(chain: Chain) -> Chain:
    """Return a chain that goes on with any rows as it would with new ones."""
    return replace(
        chain,
        layers=over_rows(chain.layers, 0),
        delta=np.array([chain.average.delta]),
        checksum=None if chain.checksum is None else NO_SERIES,
    )


def _without_sequences(model: Model) -> Model:
    """Drop a Panel's ids, and its last sequence's state, from which nothing goes on."""
    nothing = np.empty(0, np.int64)
    posteriors = [replace(means, last=means.average) for means in model.posteriors]
    return replace(
        model,
        chains=[replace(chain, last=chain.average) for chain in model.chains],
        forecaster=replace(model.forecaster, posteriors=posteriors),
        end=replace(model.end, latents=model.start.latents),
        panel=replace(model.sequences, ids=nothing, bounds=nothing),
    )


def check_stream_can_go_on(previous: Model, table: Table, settings: Settings) -> None:
    """Refuse a batch that could not be learned from as it would with stored states."""
    if previous.stores_states:
        return
    cure = "Stream with store_states=True, and set it to False before the last call."
    has_effects = settings.season is not None or table.covariates is not None
    if settings.forecasts or has_effects:
        raise ValueError(
            "partial_fit learns a regressor, seasons and covariates from the recent "
            f"rows, but this model was fitted with store_states=False. {cure}"
        )
    had_labels = previous.panel is None and previous.last_sequence is not None
    if had_labels and table.sequences is not None:
        raise ValueError(
            "partial_fit needs the last sequence's label, to tell whether these rows "
            f"go on with it, but this model was fitted with store_states=False. {cure} "
            "Or stream Panels from the start."
        )
