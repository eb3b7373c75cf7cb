"""The negative binomial beside the Poisson, on rows and cells that were held out."""

import numpy as np
from common import ICEWS, deviance, print_table
from series import Case, command_line, for_each

from skdpgds import DPGDSTransformer


def evaluate(case: Case) -> list[str]:
    """Return the median dispersion, and both likelihoods' scores."""
    train, test = np.split(case.values, [case.split])
    hidden = np.random.default_rng(0).random(train.shape) < 0.1
    scores, losses = [], []
    for likelihood in ("poisson", "negative_binomial"):
        model = DPGDSTransformer(likelihood=likelihood, n_threads=1, random_state=0)
        model.fit(np.where(hidden, np.nan, train))
        scores.append(f"{model.score(test):.3f}")
        losses.append(f"{deviance(train[hidden], model.reconstruct()[hidden]):.3f}")
    return [f"{np.median(model.dispersion_):.1f}", ", ".join(scores), ", ".join(losses)]


def main() -> None:
    """Print the table. Each pair has the Poisson first."""
    names = ICEWS, "ili_japan", "carparts", "flu_bybw", "SOTU"
    found = for_each(evaluate, command_line(__doc__, names).parse_args())
    header = "series", "median dispersion_", "score", "deviance of hidden cells"
    print_table(
        "Poisson, negative binomial", header, [[n, *r] for n, r in found.items()]
    )


if __name__ == "__main__":
    main()
