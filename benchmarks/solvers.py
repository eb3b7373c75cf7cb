"""Held-out quality against time for both solvers, on the real matrices."""

from common import (
    ICEWS,
    PAPER_LAYERS,
    held_out_log_likelihood,
    load,
    parser,
    print_table,
    timed,
)

from skdpgds import DPGDSTransformer
from skdpgds.metrics import top_m_precision
from skdpgds.model_selection import split_counts


def main() -> None:
    """Fit afresh for each number of iterations, on one thread."""
    command = parser(__doc__)
    command.add_argument(
        "--iterations", type=int, nargs="+", default=[30, 100, 300, 1000]
    )
    asked = command.parse_args()
    rows = []
    for name in (ICEWS, "SOTU"):
        train, test = split_counts(load(asked.data, name)[:-1], random_state=0)
        for n_iter in asked.iterations:
            row = [name, n_iter]
            for solver in ("gibbs", "sgmcmc"):
                model = DPGDSTransformer(
                    PAPER_LAYERS,
                    solver=solver,
                    max_iter=n_iter,
                    early_stopping=False,
                    n_threads=1,
                    random_state=0,
                )
                seconds, means = timed(model.fit, train), model.reconstruct()
                row += [
                    f"{seconds:.1f}",
                    f"{top_m_precision(test, means):.3f}",
                    f"{held_out_log_likelihood(test, means):.4f}",
                ]
            masses = [theta.sum(axis=1).mean() for theta in model.theta_]
            rows.append([*row, f"{masses[-1] / masses[0]:.2f}"])
    header = ["data", "iterations", "Gibbs s", "MP", "log-lik."]
    header += ["SGMCMC s", "MP", "log-lik.", "its top / bottom mass"]
    print_table("Quality against time", header, rows)


if __name__ == "__main__":
    main()
