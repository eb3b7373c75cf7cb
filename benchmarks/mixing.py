"""With default settings: live layers, and the agreement of chains."""

import arviz
import numpy as np
from common import ICEWS, load, parser, print_table, timed
from series import Case

from skdpgds import DPGDSRegressor, DPGDSTransformer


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


def chains(X: np.ndarray) -> list[str]:
    """Run four chains, whose starting deltas span a factor of 100."""
    model = DPGDSTransformer(n_chains=4, n_threads=1, random_state=0)
    seconds = timed(model.fit, X)
    delta = model.trace_["delta"][:, model.n_burn_in_ :]
    means = delta.mean(axis=1)
    return [
        listed(means, 0),
        f"{means.max() / means.min():.2f}",
        f"{arviz.rhat(delta):.2f}",
        f"{arviz.ess(delta) / seconds:.2f}",
    ]


def large_counts(X: np.ndarray) -> list[str]:
    """Return a default fit's effective samples a second, and the room on its ridges.

    Adding e times factor j to factor k, and taking as much from j's theta, leaves all
    rates as they are. It is possible while no loading and no theta falls below zero.
    """
    model = DPGDSTransformer(n_threads=1, random_state=0)
    seconds, draw = timed(model.fit, X), model._model.chains[0].layers[0]
    theta, phi = (
        np.array([(each / each[:, [k]]).min(axis=0) for k in range(each.shape[1])])
        for each in (draw.theta.astype(float), draw.loadings.astype(float))
    )
    room = (theta + phi.T)[~np.eye(len(theta), dtype=bool)]
    return [
        *(
            f"{arviz.ess(trace[:, model.n_burn_in_ :]) / seconds:.2f}"
            for trace in model.trace_.values()
        ),
        f"{np.median(room):.0e}",
    ]


def main() -> None:
    """Print the three tables, or one."""
    command = parser(__doc__)
    command.add_argument("--only", choices=["layers", "chains", "large"])
    asked = command.parse_args()
    sets = {name: load(asked.data, name) for name in (ICEWS, "SOTU")}
    if asked.only in (None, "layers"):
        header = "mass", "filtered / fitted", "autocorrelation", "forecast / counts"
        rows = [
            (name, dynamics, *layers(X, dynamics))
            for name, X in sets.items()
            for dynamics in ("balanced", "paper")
        ]
        print_table("Layers", ("data", "dynamics", *header), rows)
    if asked.only in (None, "chains"):
        header = "mean delta", "highest / lowest", "R-hat", "effective samples / s"
        rows = [(name, *chains(X)) for name, X in sets.items()]
        print_table("Four chains", ("data", *header), rows)
    if asked.only in (None, "large"):
        header = "log-likelihood, ESS / s", "delta, ESS / s", "median room on a ridge"
        rows = [
            (name, *large_counts(Case.read(asked.data, name).values))
            for name in ("hospital", "auckland_pedestrians")
        ]
        print_table("Large counts", ("data", *header), rows)


if __name__ == "__main__":
    main()
