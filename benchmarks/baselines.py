"""Other ways to forecast. Each returns the forecasts of rows from `split` on."""

import time
from itertools import product

import numpy as np
import pandas as pd
from common import deviance
from series import Case


def smoothed(X: np.ndarray, gain: float, period: int = 1) -> np.ndarray:
    """Return exponential averages over the rows of the same phase, skipping gaps."""
    whole = np.pad(X + 0.0, ((0, -len(X) % period), (0, 0)), constant_values=np.nan)
    cycles = pd.DataFrame(whole.reshape(-1, period * X.shape[1]))
    means = cycles.ewm(alpha=gain, ignore_na=True).mean().to_numpy()
    return means.reshape(whole.shape)[: len(X)]


def delayed(X: np.ndarray, lag: int) -> np.ndarray:
    """Move the rows later, leaving NaN in front."""
    return np.pad(X, ((lag, 0), (0, 0)), constant_values=np.nan)[: len(X)]


def running_mean(X: np.ndarray) -> np.ndarray:
    """Return each column's mean so far, with half a count added to keep it positive."""
    return (np.nancumsum(X, axis=0) + 0.5) / (np.cumsum(~np.isnan(X), axis=0) + 0.5)


def made_positive(means: np.ndarray, usual: np.ndarray) -> np.ndarray:
    """Add a little of the running mean, since a zero would have infinite deviance."""
    return 0.98 * np.where(np.isnan(means), usual, means.clip(0)) + 0.02 * usual


def tuned_smoothing(X: np.ndarray, split: int, horizon: int) -> np.ndarray:
    """Mix an exponential average with the running mean, as suits the training rows."""
    mean = running_mean(X)
    averages = (smoothed(X, gain) for gain in (1, 0.7, 0.5, 0.3, 0.2, 0.1, 0.05, 0.02))
    mixes = (
        delayed(share * average + (1 - share) * mean, horizon)
        for average, share in product(averages, (0, 0.3, 0.5, 0.7, 0.8, 0.9, 0.99))
    )
    return min(mixes, key=lambda mix: deviance(X[:split], mix[:split]))[split:]


def seasonal_naive(case: Case, horizon: int) -> np.ndarray:
    """Repeat the latest value at the same phase of the longest period."""
    period = max(case.periods, default=1)
    latest = delayed(smoothed(case.values, 1, period), -(-horizon // period) * period)
    usual = delayed(running_mean(case.values), horizon)
    return made_positive(latest, usual)[case.split :]


def auto_ets(
    case: Case, columns: np.ndarray, origins: np.ndarray
) -> tuple[np.ndarray, float]:
    """Return (origins, far, columns) forecasts without refitting, and the fit time."""
    from statsforecast.models import AutoETS

    X = case.values[:, columns]
    usual, seconds = running_mean(X), 0.0
    X = np.where(np.isnan(X), smoothed(X, 1), X)
    X, out = np.nan_to_num(X), np.full((len(origins), case.far, len(columns)), np.nan)
    for v, column in enumerate(X.T):
        if np.ptp(column[: case.split]) > 0:  # It cannot roll on from a constant.
            start = time.perf_counter()
            model = AutoETS(min(case.periods, default=1), model="AZZ")
            model.fit(column[: case.split])
            seconds += time.perf_counter() - start
            out[..., v] = [model.forward(column[:t], case.far)["mean"] for t in origins]
    return made_positive(out, usual[origins - 1, None]), seconds


def _features(case: Case, horizon: int) -> tuple[np.ndarray, np.ndarray]:
    """Return each cell's log level, and what is known of the cell relative to that."""
    X, (n_steps, width) = case.values, case.values.shape

    def log(values: np.ndarray, lag: int = horizon) -> np.ndarray:
        return np.log(delayed(values, lag) + 0.5)

    level = np.log(delayed(made_positive(smoothed(X, 0.2), running_mean(X)), horizon))
    logs = [log(X, horizon + lag) for lag in range(3)] + [log(running_mean(X))]
    logs += [log(smoothed(X, gain)) for gain in (0.6, 0.05)]
    plain = [level, np.arange(width)]
    for period in case.periods:
        lag, cycle = -(-horizon // period) * period, smoothed(X, 0.25, period)
        errors = np.log(X + 0.5) - log(cycle, period)
        logs += [log(X, lag), log(cycle, lag)]
        logs += [logs[-1] + delayed(smoothed(errors, g), horizon) for g in (0.8, 0.2)]
        plain.append(np.arange(n_steps)[:, None] % period)
    relative = [each - level for each in logs]
    plain += [pd.DataFrame(e).mean(axis=1).to_numpy()[:, None] for e in relative[::4]]
    if case.covariates is not None:
        for each in np.moveaxis(case.covariates, -1, 0):
            each = each.reshape(n_steps, -1)
            plain += [each, each - delayed(smoothed(each, 0.2), horizon)]
    return level, np.stack(np.broadcast_arrays(*relative, *plain), -1, dtype=np.float32)


def boosted_trees(case: Case, horizon: int) -> np.ndarray:
    """Fit one Poisson LightGBM to all columns, stopping early on the latest rows."""
    import lightgbm

    (level, features), X = _features(case, horizon), case.values

    def rows(start: int, stop: int) -> lightgbm.Dataset:
        t, v = np.nonzero(~np.isnan(X + level)[start:stop])
        cells = t + start, v
        return lightgbm.Dataset(features[cells], X[cells], init_score=level[cells])

    settings = {"objective": "poisson", "min_data_in_leaf": 100, "lambda_l2": 10}
    settings |= {"learning_rate": 0.15, "max_delta_step": 2}
    settings |= {"num_threads": 1, "verbose": -1}
    cut, stopping = int(0.85 * case.split), lightgbm.early_stopping(30, verbose=False)
    trial = lightgbm.train(
        settings, rows(0, cut), 600, [rows(cut, case.split)], callbacks=[stopping]
    )
    model = lightgbm.train(settings, rows(0, case.split), trial.best_iteration)
    later = features[case.split :]
    logs = model.predict(later.reshape(-1, later.shape[2]), raw_score=True)
    return np.exp(level[case.split :] + logs.reshape(later.shape[:2]))
