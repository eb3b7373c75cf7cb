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
from .seeds import seed_components, seed_loadings, sticky_transitions

if TYPE_CHECKING:
    from .._kernels._portable import Team

# The total theta of a row at the start. Posteriors on real data lie near it.
START_MASS = 10.0
# The checksum of a chain that has run, but whose theta belongs to no series.
NO_SERIES = 0
_LEAST_ROW_RATE = 0.1  # It keeps the first delta positive on data without counts.
_MAX_DISPLACEMENT = 10  # of a chain's first delta, as a factor up or down
_START_STAYING = 0.5  # of a factor's activity. The rest is spread over all factors.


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
        keeps_learning = priors.persistence is None and self.priors.persistence is None
        same_scale = priors.per_step == self.priors.per_step
        return replace(
            self,
            priors=priors,
            dynamics=self.dynamics if keeps_learning else Dynamics.starting(priors),
            layers=[layer.copy() for layer in self.layers],
            checksum=self.checksum if same_scale else NO_SERIES,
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
    """Return a new chain, with factors seeded from the data, and a total theta."""
    rng = np.random.Generator(np.random.PCG64([seed, number]))
    row_rate = float(likelihood.rate_for(series.summary.means).sum())
    # Delta and theta are displaced against each other, so their product fits the data.
    displacement = _displacement(number)
    delta = displacement * max(row_rate, _LEAST_ROW_RATE) / total
    mass = total / displacement
    layers = []
    for level, width in enumerate(priors.widths):
        if level == 0:
            loadings = seed_components(series, likelihood, width, rng)
        else:
            loadings = seed_loadings(priors.widths[level - 1], width, rng)
        layers.append(
            Layer(
                theta=padded(0, width),
                loadings=loadings,
                transitions=pad(sticky_transitions(width, _START_STAYING)),
                strengths=np.full(width, total / width),
                stickiness=1,
                strength_rate=priors.gamma0 / total,
            )
        )
    theta = [np.full(width, mass / width) for width in priors.widths]
    average = LatentState(theta=theta, delta=delta)
    return Chain(
        priors=priors,
        likelihood=likelihood,
        dynamics=Dynamics.starting(priors),
        layers=layers,
        delta=np.array([delta]),
        average=average,
        last=average,
        rng_state=dict(rng.bit_generator.state),
    )


def _displacement(number: int) -> float:
    """Return the factor on a chain's first delta: 1, 10, 1/10, their roots, and so on.

    Chains start far apart, so that their agreement means something.
    """
    if number == 0:
        return 1.0
    sign = 1 if number % 2 else -1
    root = (number + 1) // 2
    return _MAX_DISPLACEMENT ** (sign / root)
