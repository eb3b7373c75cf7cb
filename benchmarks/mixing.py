"""With default settings: live layers, and the agreement of chains."""

from collections.abc import Callable
from contextlib import nullcontext
from unittest.mock import patch

import arviz
import numpy as np
from common import ICEWS, load, parser, print_table, timed

from skdpgds import DPGDSRegressor, DPGDSTransformer
from skdpgds._inference.sweep import Sweeper


def listed(values: object, digits: int = 2) -> str:
    """Format some numbers as one cell."""
    return ", ".join(f"{value:.{digits}f}" for value in values)


def autocorrelation(theta: np.ndarray) -> float:
    """Return the lag-one autocorrelation, pooled over a layer's factors."""
    centred = theta - theta.mean(axis=0)
    return (centred[1:] * centred[:-1]).sum() / (centred**2).sum()


def layers(X: np.ndarray, dynamics: str) -> list[str]:
    """Describe each layer, bottom first, and the volume of the bare forecasts."""
    model = DPGDSTransformer(dynamics=dynamics, random_state=0).fit(X)
    filtered = np.split(model.transform(X), [32, 48], axis=1)
    bare = DPGDSRegressor(
        dynamics=dynamics, blend=False, initial_state="average", random_state=0
    )
    return [
        listed(theta.sum() / len(X) for theta in model.theta_),
        listed(a.sum() / b.sum() for a, b in zip(filtered, model.theta_, strict=True)),
        listed(map(autocorrelation, model.theta_)),
        f"{bare.fit(X).predict(X)[:-1].sum() / X[1:].sum():.2f}",
    ]


def scale_left_alone(move: Callable[[Sweeper], float]) -> Callable[[Sweeper], float]:
    """Return the scale move with its factor forced to one."""

    def still(sweeper: Sweeper) -> float:
        path = sweeper.path
        delta, _ = path.delta, move(sweeper)
        path.delta, zeta = delta, np.zeros(len(path.layers))
        for exposure in sweeper.exposure[::-1]:
            below = exposure / path.priors.tau0
            for level, rate in enumerate(path.priors.rates):
                below = zeta[level] = np.log1p((below + zeta[level]) / rate)
        return path.priors.tau0 * zeta[-1]

    return still


def chains(X: np.ndarray, moving: bool) -> list[str]:
    """Run four chains, whose starting deltas span a factor of 100."""
    model = DPGDSTransformer(n_chains=4, n_threads=1, random_state=0)
    still = patch.object(Sweeper, "move_scale", scale_left_alone(Sweeper.move_scale))
    with nullcontext() if moving else still:
        seconds = timed(model.fit, X)
    delta = model.trace_["delta"][:, model.n_burn_in_ :]
    means = delta.mean(axis=1)
    return [
        listed(means, 0),
        f"{means.max() / means.min():.2f}",
        f"{arviz.rhat(delta):.2f}",
        f"{arviz.ess(delta) / seconds:.2f}",
    ]


def main() -> None:
    """Print the two tables."""
    folder = parser(__doc__).parse_args().data
    sets = {name: load(folder, name) for name in (ICEWS, "SOTU")}
    print_table(
        "Layers",
        (
            "data",
            "dynamics",
            "mass",
            "filtered / fitted",
            "autocorrelation",
            "forecast / counts",
        ),
        [
            (name, d, *layers(X, d))
            for name, X in sets.items()
            for d in ("balanced", "paper")
        ],
    )
    print_table(
        "Four chains",
        (
            "data",
            "scale move",
            "mean delta",
            "highest / lowest",
            "R-hat",
            "effective samples / s",
        ),
        [
            (name, "yes" if m else "no", *chains(X, m))
            for name, X in sets.items()
            for m in (True, False)
        ],
    )


if __name__ == "__main__":
    main()
