"""Check the estimators' parameters, and turn them into the settings of a fit."""

from typing import Any

import numpy as np

from .._fit.features import POOLINGS
from .._fit.settings import Settings
from .._fit.sizing import FEATURE_WIDTHS
from .._inference.chains import SOLVERS
from .._inference.run import Schedule
from .._model.likelihoods import LIKELIHOODS
from .._model.priors import Priors
from .._utils.arguments import (
    check_flag,
    check_integer,
    check_integers,
    check_option,
    check_real,
    is_integer,
    is_real,
    refusal,
)

# The range of tau0, gamma0, eta0 and epsilon0.
_LEAST_HYPERPARAMETER = 1e-6
_MOST_HYPERPARAMETER = 1e6
_MOST_LEARNING_OFFSET = 1e9
_PAPERS_PERSISTENCE = 0.5
# early_stopping="auto" may stop a fit only if the user has left all of these alone.
_UNTOUCHED = {"max_iter": 1000, "burn_in": 0.5, "n_chains": 1, "solver": "gibbs"}


def read_settings(estimator: Any) -> Settings:
    """Check the parameters that both estimators have."""
    priors = _read_priors(estimator)
    check_flag("warm_start", estimator.warm_start)
    check_integer("n_chains", estimator.n_chains)
    _check_n_jobs(estimator.n_jobs)
    schedule = _read_schedule(estimator)
    follows_training(estimator)
    is_untouched = all(
        getattr(estimator, name) == default for name, default in _UNTOUCHED.items()
    )
    return Settings(
        priors=priors,
        auto_widths=_is_auto(estimator.n_components),
        likelihood=estimator.likelihood,
        schedule=schedule,
        max_iter=schedule.n_iter,
        stops_if_large=_is_auto(estimator.early_stopping) and is_untouched,
        season=estimator.season,
        n_chains=estimator.n_chains,
        n_jobs=estimator.n_jobs,
        n_threads=read_n_threads(estimator),
        random_state=estimator.random_state,
        store_states=check_flag("store_states", estimator.store_states),
        keep_draws=check_integer("keep_draws", estimator.keep_draws, 0),
    )


def _is_auto(value: Any) -> bool:
    return isinstance(value, str) and value == "auto"


def _read_priors(estimator: Any) -> Priors:
    check_option("likelihood", estimator.likelihood, ["auto", *LIKELIHOODS])
    scale = check_option("scale", estimator.scale, ["constant", "per_step"])
    steady_state = check_flag("steady_state", estimator.steady_state)
    if steady_state and scale != "constant":
        raise ValueError(
            "steady_state=True needs scale='constant'. Change one of them."
        )
    widths = _read_widths(estimator.n_components)
    dynamics = check_option("dynamics", estimator.dynamics, ["balanced", "paper"])
    return Priors(
        widths=widths,
        dynamics=dynamics,
        persistence=_read_persistence(estimator.persistence, dynamics, len(widths)),
        per_step=scale == "per_step",
        steady_state=steady_state,
        tau0=_read_hyperparameter("tau0", estimator.tau0),
        gamma0=_read_hyperparameter("gamma0", estimator.gamma0),
        eta0=_read_hyperparameter("eta0", estimator.eta0),
        epsilon0=_read_hyperparameter("epsilon0", estimator.epsilon0),
    )


def _read_widths(value: Any) -> tuple[int, ...]:
    """Return the widths. Those of "auto" are narrowed once the data is known."""
    if _is_auto(value):
        return FEATURE_WIDTHS
    if isinstance(value, str):
        raise refusal("n_components", "'auto', an integer or a list of integers", value)
    return check_integers("n_components", value)


def _read_hyperparameter(name: str, value: Any) -> float:
    return check_real(name, value, _LEAST_HYPERPARAMETER, _MOST_HYPERPARAMETER)


def _read_persistence(
    value: Any, dynamics: str, n_layers: int
) -> float | tuple[float, ...] | None:
    """Return the fixed share or shares, or None if they are to be learned."""
    if _is_auto(value):
        return _PAPERS_PERSISTENCE if dynamics == "paper" else None
    shares = value.tolist() if isinstance(value, np.ndarray) else value
    if _is_share(shares):
        return float(shares)
    is_listed = isinstance(shares, list | tuple) and len(shares) == n_layers - 1
    if is_listed and all(_is_share(share) for share in shares):
        return tuple(float(share) for share in shares)
    allowed = (
        "'auto', a number strictly between 0 and 1, or one such number for each of "
        f"the {n_layers - 1} layers below the top"
    )
    raise refusal("persistence", allowed, value)


def _is_share(value: Any) -> bool:
    return is_real(value) and 0 < value < 1


def _check_n_jobs(n_jobs: Any) -> None:
    if n_jobs is not None and not (is_integer(n_jobs) and n_jobs != 0):
        raise refusal("n_jobs", "None or a non-zero integer", n_jobs)


def _read_schedule(estimator: Any) -> Schedule:
    if not isinstance(estimator.verbose, bool):
        check_integer("verbose", estimator.verbose, 0)
    solver = check_option("solver", estimator.solver, SOLVERS)
    n_iter = check_integer("max_iter", estimator.max_iter)
    stopping = estimator.early_stopping
    if not (isinstance(stopping, bool | np.bool_) or _is_auto(stopping)):
        raise refusal("early_stopping", "'auto', True or False", stopping)
    return Schedule(
        solver=solver,
        n_iter=n_iter,
        n_burn_in=_read_burn_in(estimator.burn_in, n_iter),
        window=check_integer("window", estimator.window, 2),
        learning_decay=check_real("learning_decay", estimator.learning_decay, 0, 1),
        learning_offset=check_real(
            "learning_offset", estimator.learning_offset, 1, _MOST_LEARNING_OFFSET
        ),
        progress=solver if estimator.verbose else None,
        stops_early=not _is_auto(stopping) and bool(stopping),
    )


def _read_burn_in(burn_in: Any, n_iter: int) -> int:
    if is_integer(burn_in) and 0 <= burn_in < n_iter:
        return int(burn_in)
    if isinstance(burn_in, float) and 0 <= burn_in < 1:
        return int(burn_in * n_iter)
    raise ValueError(
        "The 'burn_in' parameter must leave some iterations: give a fraction in "
        f"[0, 1), or a count below max_iter={n_iter}. Got {burn_in!r}."
    )


def read_n_threads(estimator: Any) -> int | None:
    """Check the limit on threads."""
    n_threads = estimator.n_threads
    return None if n_threads is None else check_integer("n_threads", n_threads)


def follows_training(estimator: Any) -> bool:
    """Tell whether new rows are taken to follow the training rows."""
    start = check_option("initial_state", estimator.initial_state, ["average", "last"])
    return start == "last"


def read_layers(value: Any, n_layers: int) -> tuple[int, ...]:
    """Check the transformer's parameter. None is all layers."""
    if value is None:
        return tuple(range(n_layers))
    layers = check_integers("layers", value, 0, n_layers - 1)
    if len(set(layers)) < len(layers):
        raise ValueError(f"The 'layers' parameter repeats a layer: {value!r}.")
    return layers


def read_half_lives(value: Any) -> tuple[float, ...]:
    """Check the transformer's parameter. A bare number is one half-life."""
    if value is None:
        return ()
    items = value.tolist() if isinstance(value, np.ndarray) else value
    if is_real(items):
        items = [items]
    is_listed = isinstance(items, list | tuple | range)
    if is_listed and all(is_real(item) and 0 < item < np.inf for item in items):
        names = {f"{item:g}" for item in items}  # as the features will be named
        if len(names) == len(items):
            return tuple(float(item) for item in items)
    raise refusal("half_lives", "None, or distinct positive numbers of rows", value)


def read_pooling(value: Any) -> tuple[str, ...] | None:
    """Check the transformer's parameter. A bare name is one summary."""
    if value is None:
        return None
    names = (value,) if isinstance(value, str) else value
    is_listed = isinstance(names, list | tuple) and len(names) > 0
    are_known = is_listed and all(isinstance(n, str) and n in POOLINGS for n in names)
    if not are_known or len(set(names)) < len(names):
        raise refusal("pooling", f"None, or distinct names from {POOLINGS}", value)
    return tuple(names)


def check_readout(readout: Any) -> None:
    """Refuse a readout that could only fail after the long part of a fit."""
    if readout is None:
        return
    methods = "fit", "predict", "get_params"
    if isinstance(readout, type) or not all(hasattr(readout, name) for name in methods):
        allowed = "None or a scikit-learn regressor, such as Ridge()"
        raise refusal("readout", allowed, readout)
