"""Geweke's test: a sweep must leave the joint distribution of everything unchanged.

Each replicate draws parameters and data from the prior, in plain NumPy, and then
sweeps. Any statistic has the same mean before and after. Replicates are
independent, so the standard errors are exact.
"""

import os
from dataclasses import replace
from itertools import pairwise

import numpy as np
import pytest
from scipy.special import expit

from skdpgds import _kernels
from skdpgds._distributed.partitions import Partitions
from skdpgds._inference.partition import Partition
from skdpgds._inference.sweep import Sweeper
from skdpgds._input.exposure import Exposure
from skdpgds._input.series import Series
from skdpgds._kernels import pad
from skdpgds._model.dynamics import Dynamics, prior_bounds
from skdpgds._model.likelihoods import LIKELIHOODS
from skdpgds._model.priors import Priors
from skdpgds._model.state import Layer, Path

N_REPLICATES = int(os.environ.get("SKDPGDS_REPLICATES", "2000"))
N_STEPS, N_FEATURES = 5, 4
# Exceeded by chance once in 150,000 statistics; a run has about 1000.
Z_LIMIT = 4.5
TABLE = np.float32([[2.5, 0.1, 1, 0.4], [0.3, 0.2, 3, 1.5], [1.8, 0.05, 0.5, 2]])
EFFORT = np.array([0.5, 2, 1, 0.3, 1.4])
SEASONAL = Exposure(rows=EFFORT, table=TABLE, patterns=np.arange(N_STEPS) % 3)


def dirichlet_columns(shapes, rng):
    logs = np.log(rng.gamma(shapes + 1)) + np.log(rng.random(shapes.shape)) / shapes
    weights = np.exp(logs - logs.max(axis=0))
    return weights / weights.sum(axis=0)


def draw_dynamics(priors, rng):
    """Return each layer's pull, inertia, rate, and rate at a first row."""
    n_lower = len(priors.widths) - 1
    if priors.persistence is not None:
        rate = 1 if priors.dynamics == "paper" else 2
        shares = np.broadcast_to(priors.persistence, n_lower)
        return [*((2 - 2 * p, 2 * p, rate, rate) for p in shares), (0, 1, 1, 1)]
    weights, rate = [], 2 if n_lower else 1
    for odds, stiffness in prior_bounds(n_lower + 1).reshape(-1, 2, 2):
        p = rng.uniform(*expit(odds))
        weights.append(((1 - p) * rate, p * rate, rate, 1))
        rate *= (1 - p) * np.exp(rng.uniform(*stiffness))
    return [*weights, (0, rate, rate, 1)]


def draw_path(priors, likelihood, bounds, rng, anchored, exposure):
    eps, tau0 = priors.epsilon0, priors.tau0
    sizes, weights = (N_FEATURES, *priors.widths), draw_dynamics(priors, rng)
    layers, anchors, from_above = [], [], None
    for level in reversed(range(len(priors.widths))):
        width = priors.widths[level]
        beta, xi = rng.gamma(eps, 1 / eps, 2)
        nu = rng.gamma(priors.gamma0 / width, 1 / beta, width)
        alpha = np.outer(nu, nu)
        alpha[np.diag_indices(width)] = xi * nu
        pi = dirichlet_columns(alpha, rng)
        phi = dirichlet_columns(np.full((sizes[level], width), priors.eta0), rng)
        above = np.tile(nu, (N_STEPS, 1)) if from_above is None else from_above
        pull, inertia, rate, first_rate = weights[level]
        anchor = rng.gamma(2.0, size=(len(bounds) - 1, width))
        theta = np.empty((N_STEPS, width))
        for before, (start, stop) in zip(anchor, pairwise(bounds), strict=True):
            for t in range(start, stop):
                if t == start and not anchored:
                    theta[t] = rng.gamma(tau0 * above[t]) / (tau0 * first_rate)
                else:
                    shape = pull * above[t] + inertia * pi @ before
                    theta[t] = rng.gamma(tau0 * shape) / (tau0 * rate)
                before = theta[t]
        from_above = theta @ phi.T
        floored = (pad(np.maximum(each, 1e-18)) for each in (theta, phi, pi))
        layers.insert(0, Layer(*floored, nu, xi, beta))
        anchors.insert(0, pad(anchor))
    delta = rng.gamma(eps, 1 / eps, N_STEPS if priors.per_step else 1)
    gamma_rate = rng.gamma(eps, 1 / eps) if likelihood == "gamma" else 1.0
    X = rng.poisson(delta[:, None] * from_above * exposure).astype(float)
    if likelihood == "bernoulli":
        X = np.minimum(X, 1)
    if likelihood == "gamma":
        X = rng.gamma(X) / gamma_rate
    own = [gamma_rate] if likelihood == "gamma" else []
    if likelihood == "negative_binomial":
        p = rng.beta(1, 3, N_FEATURES)
        own = [-np.log1p(-p)]
        for t, v in zip(*X.nonzero(), strict=True):
            X[t, v] = rng.logseries(p[v], int(X[t, v])).sum()
    link = LIKELIHOODS[likelihood](*own)
    dynamics = Dynamics(*np.array(weights, float).T)
    anchors = anchors if anchored else None
    return Path(priors, link, dynamics, layers, delta, bounds, anchors), X


def statistics(path, X):
    """Light-tailed summaries of each variable, and of how pairs of them agree."""
    rates = path.delta[:, None] * (path.layers[0].theta @ path.layers[0].loadings.T)
    means = path.likelihood.mean_at(rates)
    values = [
        np.log(path.delta).mean(),
        np.log(path.delta[0]) ** 2,
        *np.log(path.likelihood.link_parameters),
        *np.log1p(means.sum(axis=0)),
        np.log1p(rates.sum()),
        np.log1p(rates[2].sum()),
        np.log1p(means[1, 0]),
        np.log1p(np.nansum((np.sqrt(X) - np.sqrt(means)) ** 2)),
    ]
    for level, layer in enumerate(path.layers):
        theta, root = layer.theta, np.sqrt(layer.theta)
        pull, inertia, rate, _ = path.dynamics.weights[level]
        shape = inertia * theta[:-1] @ layer.transitions.T
        if level + 1 < len(path.layers):
            above = path.layers[level + 1]
            shape = shape + pull * above.theta[1:] @ above.loadings.T
        misfit = np.log1p(rate * ((root[1:] - np.sqrt(shape / rate)) ** 2).sum())
        values += [
            np.log1p(theta[0].sum()),
            np.log1p(theta[-1].sum()),
            np.log1p(theta.sum()) * np.log(path.delta[0]),
            misfit,
            misfit * np.log(rate),
            np.log(rate),
            inertia / rate,
            (inertia / rate) ** 2,
            np.log1p(((root[0] - np.sqrt(layer.strengths)) ** 2).sum()),
            np.trace(layer.transitions),
            np.trace(layer.transitions) * np.log(layer.stickiness),
            (layer.transitions**2).sum(),
            (layer.transitions.sum(axis=1) * layer.strengths).sum()
            / layer.strengths.sum(),
            (layer.loadings**2).sum(),
            np.log(layer.strengths).mean(),
            np.log(layer.stickiness),
            np.log(layer.strength_rate * layer.strengths.sum()),
        ]
    return values


def sweep_in_parts(path, series, cuts, rng):
    """Sweep twice over partitions that share no array, and put the path together."""

    def part(rows, bounds):
        layers = [replace(each, theta=each.theta[rows]).copy() for each in path.layers]
        delta = path.delta[rows] if path.priors.per_step else path.delta
        return replace(path, layers=layers, delta=delta, bounds=bounds)

    def send(steps):
        return [s.run(p, p.path.layers) for s, p in zip(steps, parts, strict=True)]

    parts = []
    for start, stop in pairwise(cuts):
        rows = series.rows(start, stop)
        own = part(slice(start, stop), rows.bounds)
        parts.append(Partition(own, rows, _kernels.core.Team()))
    shared = replace(part(slice(0), None), delta=path.delta.mean(keepdims=True))
    sweeper = Sweeper(Partitions(shared, send, len(parts), _kernels.core.Team()), rng)
    sweeper.sweep()
    sweeper.sweep()
    for level, layer in enumerate(shared.layers):
        layer.theta = np.vstack([each.path.layers[level].theta for each in parts])
    if path.priors.per_step:
        shared.delta = np.concatenate([each.path.delta for each in parts])
    return shared


def largest_z(
    widths,
    *,
    likelihood="poisson",
    bounds=(0, N_STEPS),
    missing=False,
    exposure=None,
    anchored=False,
    sweep=Sweeper.sweep,
    n_replicates=N_REPLICATES,
    cuts=None,
    **choices,
):
    choices = {"persistence": None} | choices
    priors = Priors(widths, tau0=1.7, gamma0=7.0, eta0=0.6, epsilon0=4.0, **choices)
    rng, team = np.random.default_rng(0), _kernels.core.Team()
    bounds, changes = np.array(bounds), []
    factors = 1 if exposure is None else exposure.dense()
    for _ in range(n_replicates):
        path, X = draw_path(priors, likelihood, bounds, rng, anchored, factors)
        if missing:
            X[2] = X[1, :2] = X[4, 3] = np.nan
        before = statistics(path, X)
        if cuts is None:
            rows = Series(X, bounds, exposure=exposure).all_rows()
            sweeper = Sweeper(Partition(path, rows, team), rng)
            sweep(sweeper)
            sweep(sweeper)
        else:
            path = sweep_in_parts(path, Series(X, bounds, exposure=exposure), cuts, rng)
        changes.append(np.subtract(statistics(path, X), before))
    errors = np.std(changes, axis=0) / np.sqrt(n_replicates)
    moving = errors > 1e-9
    assert moving.sum() >= 5 * len(widths), "the sweep hardly changes anything"
    return np.abs(np.mean(changes, axis=0)[moving] / errors[moving]).max()


def test_three_layers_on_every_instruction_set(core):
    assert largest_z((3, 2, 2), exposure=SEASONAL) < Z_LIMIT


CASES = {
    "one layer": dict(widths=(3,)),
    "two layers": dict(widths=(3, 2)),
    "two layers, balanced by half": dict(widths=(3, 2), persistence=0.5),
    "fixed persistence": dict(widths=(2, 2, 2), persistence=(0.85, 0.3)),
    "two layers, paper": dict(widths=(3, 2), dynamics="paper", persistence=0.5),
    "three layers, paper": dict(
        widths=(2, 3, 2), dynamics="paper", persistence=(0.7, 0.5)
    ),
    "bursts": dict(widths=(3, 2), likelihood="negative_binomial"),
    "bursts, exposure and gaps": dict(
        widths=(2, 2, 2),
        likelihood="negative_binomial",
        exposure=SEASONAL,
        missing=True,
    ),
    "exposure by row": dict(widths=(3, 2), exposure=Exposure(rows=EFFORT)),
    "bernoulli": dict(widths=(3, 2), likelihood="bernoulli"),
    "gamma": dict(widths=(3, 2), likelihood="gamma"),
    "per step": dict(widths=(3, 2), per_step=True),
    "steady state": dict(widths=(3, 2), steady_state=True),
    "sequences": dict(widths=(3, 2), bounds=(0, 1, 3, 5)),
    "two partitions": dict(
        widths=(2, 2, 2),
        bounds=(0, 1, 3, 5),
        cuts=(0, 3, 5),
        exposure=Exposure(rows=EFFORT),
    ),
    "three partitions, per step": dict(
        widths=(3, 2),
        likelihood="bernoulli",
        per_step=True,
        bounds=(0, 2, 3, 5),
        cuts=(0, 2, 3, 5),
    ),
    "missing": dict(widths=(3, 2), missing=True),
    "all at once, per step": dict(
        widths=(2, 2),
        likelihood="gamma",
        per_step=True,
        bounds=(0, 2, 5),
        missing=True,
        exposure=SEASONAL,
    ),
    "all at once, steady": dict(
        widths=(2, 2),
        likelihood="bernoulli",
        dynamics="paper",
        persistence=0.7,
        steady_state=True,
        bounds=(0, 3, 4, 5),
        missing=True,
        exposure=SEASONAL,
    ),
}


@pytest.mark.parametrize("case", CASES)
def test_sweep_is_exact(case):
    assert largest_z(**CASES[case]) < Z_LIMIT


def test_local_pass_and_scale_move_are_exact_after_a_known_state():
    def as_in_a_window(sweeper):
        sweeper.sweep_locally()
        sweeper.propagate_counts()
        sweeper.move_scale()
        sweeper.draw_theta()

    z = largest_z(
        (3, 2), bounds=(0, 2, 5), anchored=True, exposure=SEASONAL, sweep=as_in_a_window
    )
    assert z < Z_LIMIT


def test_the_papers_order_is_caught():
    def theta_before_globals(sweeper):
        sweeper.propagate_counts()
        sweeper.draw_theta()
        sweeper.partition.draw_delta(sweeper.rng)
        delta = sweeper.path.delta
        sweeper.draw_strengths(sweeper.move_scale())
        sweeper.path.delta = delta
        sweeper.draw_matrices(sweeper.matrix_updates(None))

    assert largest_z((3, 2), sweep=theta_before_globals) > 2 * Z_LIMIT


def test_a_scale_move_that_theta_does_not_follow_is_caught():
    def scale_after_theta(sweeper):
        sweeper.sweep_locally()
        sweeper.move_scale()

    assert largest_z((3, 2), sweep=scale_after_theta) > Z_LIMIT


@pytest.mark.parametrize("step", ["top_up_loadings", "top_up_theta"])
def test_a_sampler_without_its_phantom_counts_is_caught(step, monkeypatch):
    monkeypatch.setattr(Partition, step, lambda *_: 0.0)
    assert largest_z((3, 2), exposure=SEASONAL, n_replicates=500) > 1.5 * Z_LIMIT
