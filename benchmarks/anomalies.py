"""Plant spikes, outages and shifts in the last fifth of real series, and find them."""

from dataclasses import replace

import numpy as np
from baselines import delayed, running_mean, smoothed
from common import draw_dots, print_table
from series import Case, command_line, for_each
from sklearn.ensemble import IsolationForest
from sklearn.metrics import average_precision_score

METHODS = "surprise", "surprise, window=5", "seasonal z-score", "IsolationForest"
KINDS = {"spikes": 1, "outages": 3, "shifts": 6}  # their lengths in rows
SHARE = 0.005  # of the cells


def planted(case: Case, kind: str) -> tuple[Case, np.ndarray]:
    """Return the changed series, and which of its later cells were changed."""
    rng, X, length = np.random.default_rng(0), case.values.copy(), KINDS[kind]
    later = X[case.split :]
    before, level = later.copy(), smoothed(X, 0.3)[case.split - 1 : -1]
    # An outage or a shift of next to nothing is no anomaly.
    starts = np.argwhere(~np.isnan(later) & ((level >= 2) | (kind == "spikes")))
    for t, v in rng.permutation(starts)[: int(SHARE * later.size / length) + 1]:
        values = before[t : t + length, v]
        changed = {
            "spikes": 2.5 * values + 4 * np.sqrt(values + 1),
            "outages": 0 * values,
            "shifts": 2 * values,
        }
        later[t : t + length, v] = changed[kind].round()
    return replace(case, values=X), np.abs(later - before) > 0


def z_scores(case: Case, period: int, gain: float) -> np.ndarray:
    """Score each root against its phase's recent mean, by the column's usual error."""
    roots = np.sqrt(case.values + 0.375)
    errors = roots - delayed(smoothed(roots, gain, period), period)
    variances = delayed(smoothed(errors**2, 0.02), 1)
    return np.nan_to_num(errors / np.sqrt(np.maximum(variances, 0.25)))


def baseline_scores(case: Case) -> list[np.ndarray]:
    """Return the sizes of seasonal z-scores, and a forest's scores of several such."""
    seasonal = z_scores(case, max(case.periods, default=1), 0.2)
    relative = np.log(
        (np.nan_to_num(case.values) + 1) / (running_mean(case.values) + 1)
    )
    features = [seasonal, z_scores(case, 1, 1), z_scores(case, 1, 0.1), relative]
    earlier, later = np.split(np.stack(features, -1), [case.split])
    forest = IsolationForest(random_state=0).fit(earlier.reshape(-1, len(features)))
    scores = -forest.score_samples(later.reshape(-1, len(features)))
    return [np.abs(seasonal[case.split :]), scores.reshape(later.shape[:2])]


def evaluate(case: Case) -> tuple[np.ndarray, float]:
    """Return (kinds, methods) average precisions, and the share of scores beyond 3."""
    model, seen, found = case.fitted(), ~np.isnan(case.values[case.split :]), []
    for kind in KINDS:
        changed, truth = planted(case, kind)
        rows = changed.rows(case.split)
        ours = [np.abs(model.surprise(**rows, window=n)) for n in (1, 5)]
        scores = *ours, *baseline_scores(changed)
        found.append([average_precision_score(truth[seen], s[seen]) for s in scores])
    untouched = model.surprise(**case.rows(case.split))[seen]
    return np.array(found), np.mean(np.abs(untouched) > 3)


def main() -> None:
    """Print the precisions by series, and by kind."""
    arguments = command_line(__doc__, figure=True).parse_args()
    found = for_each(evaluate, arguments)
    precisions = np.array([each for each, _ in found.values()])
    rows = [
        [name, *(f"{p:.2f}" for p in each.mean(axis=0)), f"{beyond:.2%}"]
        for name, (each, beyond) in found.items()
    ]
    print_table("Average precision", ("series", *METHODS, "beyond 3"), rows)
    rows = [
        [kind, *(f"{p:.2f}" for p in each)]
        for kind, each in zip(KINDS, precisions.mean(axis=0), strict=True)
    ]
    print_table("The mean over the series", ("planted", *METHODS), rows)
    panels = {
        f"average precision: {kind}": dict(zip(METHODS, each.T, strict=True))
        for kind, each in zip(KINDS, precisions.swapaxes(0, 1), strict=True)
    }
    draw_dots(arguments.figure, list(found), panels, ratios=False)


if __name__ == "__main__":
    main()
