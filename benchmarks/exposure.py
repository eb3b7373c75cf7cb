"""What seasons and shared covariates cost the sampler: in time, and in mixing."""

from functools import partial

import arviz
from common import interleaved, print_table, ratio, timed
from series import Case, command_line, for_each
from sweeps import Sweeps

from skdpgds import DPGDSTransformer

LAYERS = (32, 16, 8)
MAX_CELLS = 70_000  # for whole chains


def evaluate(case: Case) -> list[str]:
    """Return a sweep's relative time, and effective samples without and with."""
    rows = case.rows()
    if case.covariates is not None and case.covariates.ndim == 3:
        del rows["covariates"]
    fitted = DPGDSTransformer(1, season=case.periods, max_iter=1).fit(**rows)._model
    exposures = {"without": None, "with": fitted.effects.exposure(fitted.conditions)}
    sweeps = {
        name: partial(Sweeps(case.values, 300, LAYERS, each).run, 3)
        for name, each in exposures.items()
    }
    found = [f"{ratio(interleaved(sweeps, 15), 'with', 'without'):.2f}"]
    if case.values.size > MAX_CELLS:
        return [*found, "", ""]
    for season, given in ((None, {"X": rows["X"]}), (case.periods, rows)):
        model = DPGDSTransformer(season=season, n_threads=1, random_state=0)
        seconds = timed(partial(model.fit, **given))
        kept = (trace[:, model.n_burn_in_ :] for trace in model.trace_.values())
        found.append(", ".join(f"{arviz.ess(each) / seconds:.1f}" for each in kept))
    return found


def main() -> None:
    """Print the table. Effective samples are of the log-likelihood, and of delta."""
    names = "hangzhou_metro", "auckland_pedestrians", "pasta_sales", "chicago_crime"
    command = command_line(__doc__, (*names, "flu_bybw", "ili_japan", "hospital"))
    found = for_each(evaluate, command.parse_args())
    header = "series", "a sweep's time", "samples / s, without", "with"
    print_table("With a season", header, [[n, *row] for n, row in found.items()])


if __name__ == "__main__":
    main()
