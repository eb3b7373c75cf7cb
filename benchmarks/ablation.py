"""Take each term, kind of input and rule out of the blend in turn."""

from collections.abc import Callable
from contextlib import AbstractContextManager, nullcontext
from functools import partial
from typing import Any
from unittest.mock import patch

import numpy as np
from common import deviance, geometric_mean, print_table
from forecasting import backtest, without_terms
from series import SERIES, Case, command_line, for_each

from skdpgds._blend import settings as blend
from skdpgds._blend.cases import Cases
from skdpgds._forecasting.series import settings as forecasts


def without_inputs(*parts: str) -> AbstractContextManager[Any]:
    """Set to zero the inputs and directions whose names hold one of these."""
    of = Cases.of

    def blanked(*arguments: Any, **named: Any) -> Cases:
        for kind in ("inputs", "directions"):
            named[kind] = {
                name: values * (not any(part in name for part in parts))
                for name, values in named[kind].items()
            }
        return of(*arguments, **named)

    return patch.object(Cases, "of", blanked)


def changed(module: Any, **settings: Any) -> Callable[[], AbstractContextManager[Any]]:
    """Change a settings record for the length of a block."""
    for name in settings:
        if name not in vars(module.SETTINGS):  # The patch would change nothing.
            raise AttributeError(f"{module.__name__} has no setting {name!r}.")
    return partial(patch.dict, vars(module.SETTINGS), settings)


TERMS = "last_row fast_average slow_average running_mean floor cycle_"
INPUTS = "gap: lasting_loss stray growth season,covariates"
VARIANTS = {
    "nothing": nullcontext,
    **{
        f"term {name}": partial(without_terms, name)
        for name in ("model", *TERMS.split(), "corrected_cycle_")
    },
    **{
        f"inputs {parts}": partial(without_inputs, *parts.split(","))
        for parts in (*INPUTS.split(), "volume,occupancy,least_loss,loss_rise")
    },
    "half of the networks": changed(blend, n_folds=3),
    "clipping": changed(forecasts, clipping_limit=1e9),
    "drift": changed(forecasts, trust_slope=0),
    "loss penalties": changed(forecasts, loss_penalty=0),
}


def deviances(case: Case, variants: list[str], n_sweeps: int) -> np.ndarray:
    """Return (variants, 2 horizons). All the fits have one seed, and so one chain."""
    truth = case.values[case.split :]
    rows = []
    for name in variants:
        with VARIANTS[name]():
            model = case.fitted(max_iter=n_sweeps)
            predictions = [backtest(model, case, horizon) for horizon in (1, case.far)]
        rows.append([deviance(truth, means) for means in predictions])
    return np.array(rows)


def main() -> None:
    """Print the change in the geometric mean of the deviance."""
    command = command_line(__doc__, [name for name in SERIES if name != "babynames"])
    command.add_argument("--only", nargs="+", choices=VARIANTS, default=[*VARIANTS][1:])
    command.add_argument("--sweeps", type=int, default=1000, help="of a fit, at most")
    asked = command.parse_args()
    variants = ["nothing", *asked.only]
    found = for_each(
        partial(deviances, variants=variants, n_sweeps=asked.sweeps), asked
    )
    ratios = np.array([each[1:] / each[0] for each in found.values()])
    rows = [
        (name, *(f"{each - 1:+.1%}" for each in (*means, most)))
        for name, means, most in zip(
            asked.only, geometric_mean(ratios), ratios.max(axis=(0, 2)), strict=True
        )
    ]
    print_table("Change in deviance", ("without", "one step", "far", "at worst"), rows)


if __name__ == "__main__":
    main()
