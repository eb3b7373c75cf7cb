"""A chain between runs, and the place it starts from."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any

import numpy as np

from .._input.series import Series
from .._kernels import pad, padded
from .._model.dynamics import Dynamics
from .._model.likelihoods import Likelihood
from .._model.priors import Priors
from .._model.state import LatentState, Layer, Path
from .local import LocalModel
from .seeds import seed_components, seed_loadings

if TYPE_CHECKING:
    from .._kernels._portable import Team

# The total theta of a row at the start. Posteriors on real data lie near it.
START_MASS = 10.0


@dataclass
class Chain:
    """All that a solver needs to go on. A run changes only its own copy."""

    priors: Priors
    likelihood: Likelihood
    dynamics: Dynamics
    layers: list[Layer]
    delta: np.ndarray
    average: LatentState
    last: LatentState
    rng_state: dict[str, Any]
    # Per layer, the factors in the order that they are shown. The first fit fixes it.
    order: list[np.ndarray] | None = None
    # Gibbs only: the checksum of the series that the layers' theta belongs to.
    checksum: int | None = None
    # SGMCMC only:
    n_steps_taken: float = 0
    n_rows_seen: int = 0
    largest_step: float = 1.0
    information: list[np.ndarray] | None = None  # per matrix, one per column
    momenta: list[np.ndarray] | None = None  # per layer; the thermostat comes last

    @property
    def is_new(self) -> bool:
        """Tell whether no solver has run it yet."""
        return self.checksum is None and self.n_rows_seen == 0

    def resumed(self, priors: Priors) -> Chain:
        """Return a chain that shares nothing that a solver writes to."""
        learns_on = priors.persistence is None and self.priors.persistence is None
        return replace(
            self,
            priors=priors,
            dynamics=self.dynamics if learns_on else Dynamics.starting(priors),
            layers=[layer.copy() for layer in self.layers],
            checksum=self.checksum if priors.per_step == self.priors.per_step else 0,
        )

    def local_model(self, team: Team) -> LocalModel:
        """Return the present draw as a model to filter with."""
        return LocalModel(
            priors=self.priors,
            likelihood=self.likelihood,
            dynamics=self.dynamics,
            layers=self.layers,
            average=self.average,
            team=team,
        )

    def path(self, bounds: np.ndarray) -> Path:
        """Return the present draw as a path, which shares the chain's layers."""
        return Path(
            priors=self.priors,
            likelihood=self.likelihood,
            dynamics=self.dynamics,
            layers=self.layers,
            delta=np.array(self.delta),
            bounds=bounds,
        )

    def generator(self) -> np.random.Generator:
        """Return the random generator where it was left."""
        bits = np.random.PCG64(0)
        bits.state = self.rng_state  # type: ignore[assignment]
        return np.random.Generator(bits)


def start_chain(
    series: Series,
    priors: Priors,
    likelihood: Likelihood,
    seed: int,
    number: int,
    total: float = START_MASS,
) -> Chain:
    """Return a new chain, with factors seeded from the data, and a total theta.

    Chains after the first start with delta up to ten times higher or lower, so
    that their agreement means something.
    """
    rng = np.random.Generator(np.random.PCG64([seed, number]))
    usual = likelihood.rate_for(series.summary.means)
    spread = 10 ** ((-1) ** (number + 1) / ((number + 1) // 2)) if number else 1.0
    delta = spread * max(float(usual.sum()), 0.1) / total
    layers, theta = [], []
    mass = total / spread
    for level, width in enumerate(priors.widths):
        if level == 0:
            loadings = seed_components(series, likelihood, width, rng)
        else:
            loadings = seed_loadings(priors.widths[level - 1], width, rng)
        transitions = pad(0.5 * np.eye(width) + 0.5 / width)
        strengths = np.full(width, total / width)
        rate = priors.gamma0 / total
        layers.append(
            Layer(
                theta=padded(0, width),
                loadings=loadings,
                transitions=transitions,
                strengths=strengths,
                stickiness=1,
                strength_rate=rate,
            )
        )
        theta.append(np.full(width, mass / width))
    average = LatentState(theta=theta, delta=delta)
    state = dict(rng.bit_generator.state)
    return Chain(
        priors=priors,
        likelihood=likelihood,
        dynamics=Dynamics.starting(priors),
        layers=layers,
        delta=np.array([delta]),
        average=average,
        last=average,
        rng_state=state,
    )
