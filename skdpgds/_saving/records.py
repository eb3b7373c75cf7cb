"""Turn the package's records into dicts and back. What was shared stays shared."""

from dataclasses import fields
from typing import Any

import numpy as np

from .._blend.cases import Layout, TrainingRange
from .._blend.network import Network
from .._effects.covariates import Regression
from .._effects.effects import Effects
from .._fit.buffer import RecentRows, StreamBuffer
from .._fit.model import Model, PanelFit
from .._fit.panel_readout import PanelReadout
from .._fit.readout import Readout, Recipe
from .._forecasting.packs import Packs
from .._forecasting.panel.activity import Activity, Habits
from .._forecasting.panel.blend import BareBlend, LearnedPanelBlend
from .._forecasting.panel.candidates import ScoreWeights
from .._forecasting.panel.correction import Correction
from .._forecasting.panel.distribution import VisitSpread
from .._forecasting.panel.item_statistics import ItemStatistics
from .._forecasting.panel.links import Links
from .._forecasting.panel.ranker import Ranker
from .._forecasting.panel.trends import Trends
from .._forecasting.series.blends import FixedBlend, LearnedBlend
from .._forecasting.series.forecaster import Forecaster
from .._forecasting.series.terms import Terms
from .._inference.chain import Chain
from .._inference.posterior import Posterior
from .._input.conditions import Conditions
from .._input.labels import Columns
from .._model.dynamics import Dynamics
from .._model.likelihoods import LIKELIHOODS
from .._model.priors import Priors
from .._model.state import LatentState, Layer, State
from .._time.step import Step
from .._time.timeline import Timeline
from .retired_panel_blend import RetiredPanelBlend, RetiredRanker
from .retired_terms import RetiredTerms

# Each record's class, and the saved names of its fields in the class's own order. So a
# field may be renamed freely. No name here may change without a new format.
RECORDS: dict[str, tuple[type, str]] = {
    "activity": (Activity, "habits correction"),
    "backlog": (StreamBuffer, "n_taught n_new recent pilots"),
    "bare_panel_blend": (BareBlend, "spread"),
    "bernoulli": (LIKELIHOODS["bernoulli"], ""),
    "chain": (
        Chain,
        "priors likelihood dynamics layers delta average last rng_state order "
        "checksum n_steps_taken n_rows_seen largest_step information momenta",
    ),
    "columns": (Columns, "description library"),
    "conditions": (Conditions, "n_steps positions exposure covariates"),
    "correction": (Correction, "network names lowest highest"),
    "dynamics": (Dynamics, "pull inertia rate first_rate"),
    "effects": (
        Effects,
        "profiles needs_place usual_effort regression covariate_names covariate_levels",
    ),
    "fixed_blend": (FixedBlend, "weights coefficients column_factors"),
    "forecaster": (Forecaster, "posteriors effects blend usual learned_on packs"),
    "gamma": (LIKELIHOODS["gamma"], "gamma_rate typical_value"),
    "habits": (Habits, "rate popularity last_period"),
    "item_statistics": (
        ItemStatistics,
        "popularity repeat_rates sizes followers neighbours mix_weights "
        "first_visit_size",
    ),
    "layer": (Layer, "theta loadings transitions strengths stickiness strength_rate"),
    "layout": (Layout, "terms directions inputs"),
    "learned_blend": (
        LearnedBlend,
        "terms mixing spreading training_range layout longest",
    ),
    "links": (Links, "starts columns weights"),
    "model": (
        Model,
        "chains forecaster best seed trace n_burn_in columns unseen backlog end "
        "conditions last_sequence checksum fingerprints readout target_columns panel "
        "longest label_column flat_output stores_states draws",
    ),
    "moment": (LatentState, "theta delta"),
    "negative_binomial": (LIKELIHOODS["negative_binomial"], "log_dispersion"),
    "network": (Network, "inner outer"),
    "packs": (Packs, "columns sizes dispersions trials"),
    "panel_blend": (LearnedPanelBlend, "activity ranker spread term_shares"),
    "panel_fit": (PanelFit, "ids bounds blend"),
    "panel_readout": (PanelReadout, "on_states on_columns intercept lowest"),
    "poisson": (LIKELIHOODS["poisson"], ""),
    "posterior": (
        Posterior,
        "priors likelihood dynamics components loadings transitions theta delta "
        "average last",
    ),
    "priors": (
        Priors,
        "widths dynamics per_step steady_state tau0 gamma0 eta0 epsilon0 persistence "
        "haste filter_rounds",
    ),
    "ranker": (
        Ranker,
        "statistics trends score_weights odds calibration tail_scales sizes",
    ),
    "readout": (Readout, "recipe coefficients intercept lowest"),
    "recent": (RecentRows, "indptr indices values bounds conditions targets"),
    "recipe": (Recipe, "half_lives roots shares"),
    "regression": (Regression, "lowest highest slopes offsets"),
    "retired_panel_blend": (RetiredPanelBlend, "weights coefficients ranker"),
    "retired_ranker": (RetiredRanker, "statistics odds calibration"),
    "retired_terms": (
        RetiredTerms,
        "unit floor typical periods names doubts_reversion",
    ),
    "score_weights": (ScoreWeights, "model followers neighbours popularity"),
    "state": (State, "moments memory averages occurred timeline updated"),
    "step": (Step, "name options on_wall_clock"),
    "terms": (Terms, "unit floor typical periods names doubts_reversion"),
    "timeline": (
        Timeline,
        "kind last step first first_place zone unit name intended regular framed "
        "whole_days",
    ),
    "training_range": (TrainingRange, "lowest highest worst"),
    "trends": (Trends, "periods overall recent latest last_fitted"),
    "visit_spread": (VisitSpread, "coefficients correlation"),
}
_KINDS = {cls: kind for kind, (cls, _) in RECORDS.items()}
_FIELDS = {
    kind: dict(zip(names.split(), (each.name for each in fields(cls)), strict=True))
    for kind, (cls, names) in RECORDS.items()
}


def flatten(value: Any, done: dict[int, Any]) -> Any:
    """Return the plain form. `done` holds that of each object met so far."""
    kind = type(value)
    if id(value) in done:
        return done[id(value)]
    if kind in _KINDS:
        plain: Any = {"record": _KINDS[kind]}
        for saved, name in _FIELDS[_KINDS[kind]].items():
            plain[saved] = flatten(getattr(value, name), done)
    elif isinstance(value, np.ndarray):
        # joblib writes an array each time that it meets it, but a dict only once.
        plain = {"record": "array", "values": value}
    elif kind is dict and "record" in value:  # a key that the user chose
        plain = {"record": "dict", "values": [[*each] for each in value.items()]}
    elif kind is dict:
        plain = {key: flatten(item, done) for key, item in value.items()}
    elif kind is list:
        plain = [flatten(item, done) for item in value]
    else:
        return value
    return done.setdefault(id(value), plain)


def restore(plain: Any, done: dict[int, Any]) -> Any:
    """Undo `flatten`."""
    if id(plain) in done:
        return done[id(plain)]
    if type(plain) is list:
        value: Any = [restore(item, done) for item in plain]
    elif type(plain) is dict:
        value = {key: restore(item, done) for key, item in plain.items()}
        if (name := value.pop("record", None)) == "dict":
            value = dict(value["values"])
        elif name == "array":
            value = value["values"]
        elif name is not None:
            value = RECORDS[name][0](**{_FIELDS[name][k]: v for k, v in value.items()})
    else:
        return plain
    return done.setdefault(id(plain), value)
