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
    weights = np.exp(logs - logs.max(axis=-2, keepdims=True))
    return weights / weights.sum(axis=-2, keepdims=True)


def draw_dynamics(priors, n, rng):
    """Return (layers, 4, n): the pull, inertia, rate, and rate at a first row."""
    n_lower, weights = len(priors.widths) - 1, []
    if priors.persistence is not None:
        rate = 1 if priors.dynamics == "paper" else 2
        shares = np.broadcast_to(priors.persistence, n_lower)
        weights, rate = [(2 - 2 * p, 2 * p, rate, rate) for p in shares], 1
    else:
        rate = 2 if n_lower else 1
        for odds, stiffness in prior_bounds(n_lower + 1, priors.haste).reshape(
            -1, 2, 2
        ):
            p = rng.uniform(*expit(odds), n)
            weights.append(((1 - p) * rate, p * rate, rate, 1))
            rate = rate * (1 - p) * np.exp(rng.uniform(*stiffness, n))
    layers = [*weights, (0, rate, rate, 1)]
    return np.array([[np.full(n, each, float) for each in layer] for layer in layers])


def draw_paths(priors, likelihood, bounds, n, rng, anchored, exposure):
    """Yield n paths with their data. Every array here has the replicates first."""
    eps, tau0 = priors.epsilon0, priors.tau0
    sizes, weights = (N_FEATURES, *priors.widths), draw_dynamics(priors, n, rng)
    drawn, from_above = [], None
    for level in reversed(range(len(priors.widths))):
        width = priors.widths[level]
        beta, xi = rng.gamma(eps, 1 / eps, (2, n))
        nu = rng.gamma(priors.gamma0 / width, 1 / beta[:, None], (n, width))
        alpha = nu[:, :, None] * nu[:, None]
        alpha[:, range(width), range(width)] = xi[:, None] * nu
        pi = dirichlet_columns(alpha, rng)
        eta = priors.eta0 / min(priors.haste, 4) if level else priors.eta0
        phi = dirichlet_columns(np.full((n, sizes[level], width), eta), rng)
        above = nu[:, None].repeat(N_STEPS, 1) if from_above is None else from_above
        pull, inertia, rate, first_rate = weights[level, :, :, None]
        anchor = rng.gamma(2.0, size=(n, len(bounds) - 1, width))
        theta = np.empty((n, N_STEPS, width))
        for sequence, (start, stop) in enumerate(pairwise(bounds)):
            before = anchor[:, sequence]
            for t in range(start, stop):
                shape = pull * above[:, t] + inertia * np.einsum(
                    "njk,nk->nj", pi, before
                )
                anew = t == start and not anchored
                shape, scale = (above[:, t], first_rate) if anew else (shape, rate)
                theta[:, t] = before = rng.gamma(tau0 * shape) / (tau0 * scale)
        from_above = theta @ phi.swapaxes(1, 2)
        floored = [np.maximum(each, 1e-18) for each in (theta, phi, pi)]
        drawn.insert(0, (floored, (nu, xi, beta), anchor))
    delta = rng.gamma(eps, 1 / eps, (n, N_STEPS if priors.per_step else 1))
    X, own = rng.poisson(delta[..., None] * from_above * exposure).astype(float), []
    if likelihood == "bernoulli":
        X = np.minimum(X, 1)
    if likelihood == "gamma":
        own = [rng.gamma(eps, 1 / eps, n)]
        X = rng.gamma(X) / own[0][:, None, None]
    if likelihood == "negative_binomial":
        p = rng.beta(1, 3, (n, 1, N_FEATURES))
        own, cells = (
            [-np.log1p(-p[:, 0])],
            np.arange(X.size).repeat(X.ravel().astype(int)),
        )
        bursts = rng.logseries(np.broadcast_to(p, X.shape).ravel()[cells])
        X = np.bincount(cells, bursts, X.size).reshape(X.shape)
    for i in range(n):
        layers = [
            Layer(*(pad(each[i]) for each in matrices), *(each[i] for each in others))
            for matrices, others, _ in drawn
        ]
        link = LIKELIHOODS[likelihood](*(each[i] for each in own))
        anchors = [pad(anchor[i]) for *_, anchor in drawn] if anchored else None
        dynamics = Dynamics(*weights[..., i].T)
        yield Path(priors, link, dynamics, layers, delta[i], bounds, anchors), X[i]


def snapshot(path, X):
    """Copy all that the statistics read."""
    rates = path.delta[:, None] * (path.layers[0].theta @ path.layers[0].loadings.T)
    found = [X, path.delta, path.likelihood.link_parameters, path.dynamics.weights]
    found += [rates, path.likelihood.mean_at(rates)]
    found += [value for layer in path.layers for value in vars(layer).values()]
    return [np.array(each, float) for each in found]


def statistics(snapshots):
    """Light-tailed summaries of each variable, and of how pairs of them agree."""
    X, delta, link, weights, rates, means, *rest = map(
        np.array, zip(*snapshots, strict=True)
    )
    layers = [Layer(*rest[first : first + 6]) for first in range(0, len(rest), 6)]

    def total(values):
        return np.nansum(values.reshape(len(X), -1), axis=1)

    values = [
        np.log(delta).mean(axis=1),
        np.log(delta[:, 0]) ** 2,
        *np.log(link.T),
        *np.log1p(means.sum(axis=1).T),
        np.log1p(total(rates)),
        np.log1p(total(rates[:, 2])),
        np.log1p(means[:, 1, 0]),
        np.log1p(total((np.sqrt(X) - np.sqrt(means)) ** 2)),
    ]
    for level, layer in enumerate(layers):
        theta, root, nu = layer.theta, np.sqrt(layer.theta), layer.strengths
        pull, inertia, rate, _ = weights[:, level].T
        mean = (
            (inertia / rate)[:, None, None]
            * theta[:, :-1]
            @ layer.transitions.swapaxes(1, 2)
        )
        if level + 1 < len(layers):
            above = layers[level + 1]
            mean += (
                (pull / rate)[:, None, None]
                * above.theta[:, 1:]
                @ above.loadings.swapaxes(1, 2)
            )
        misfit = np.log1p(rate * total((root[:, 1:] - np.sqrt(mean)) ** 2))
        staying = np.trace(layer.transitions, axis1=1, axis2=2)
        values += [
            np.log1p(total(theta[:, 0])),
            np.log1p(total(theta[:, -1])),
            np.log1p(total(theta)) * np.log(delta[:, 0]),
            misfit,
            misfit * np.log(rate),
            np.log(rate),
            inertia / rate,
            (inertia / rate) ** 2,
            np.log1p(total((root[:, 0] - np.sqrt(nu)) ** 2)),
            staying,
            staying * np.log(layer.stickiness),
            total(layer.transitions**2),
            total(layer.transitions.sum(axis=2) * nu) / total(nu),
            total(layer.loadings**2),
            np.log(nu).mean(axis=1),
            np.log(layer.stickiness),
            np.log(layer.strength_rate * total(nu)),
        ]
    return np.transpose(values)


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
    bounds, before, after = np.array(bounds), [], []
    factors = 1 if exposure is None else exposure.dense()
    model = priors, likelihood, bounds
    for path, X in draw_paths(*model, n_replicates, rng, anchored, factors):
        if missing:
            X[2] = X[1, :2] = X[4, 3] = np.nan
        before.append(snapshot(path, X))
        if cuts is None:
            rows = Series(X, bounds, exposure=exposure).all_rows()
            sweeper = Sweeper(Partition(path, rows, team), rng)
            sweep(sweeper)
            sweep(sweeper)
        else:
            path = sweep_in_parts(path, Series(X, bounds, exposure=exposure), cuts, rng)
        after.append(snapshot(path, X))
    changes = statistics(after) - statistics(before)
    errors = np.std(changes, axis=0) / np.sqrt(n_replicates)
    moving = errors > 1e-9
    assert moving.sum() >= 5 * len(widths), "the sweep hardly changes anything"
    return np.abs(np.mean(changes, axis=0)[moving] / errors[moving]).max()


def test_three_layers_on_every_instruction_set(core):
    assert largest_z((3, 2, 2), exposure=SEASONAL) < Z_LIMIT


def test_a_wide_layer_on_every_instruction_set(core):
    assert largest_z((67, 2), n_replicates=N_REPLICATES // 4) < Z_LIMIT


CASES = {
    "one layer": dict(widths=(3,)),
    "two layers": dict(widths=(3, 2)),
    "a short series": dict(widths=(3, 2, 2), haste=20.0),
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
