"""Point forecasts, intervals and sample paths that agree with each other."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from .._inference.posterior import Posterior
from .._input.series import Series
from .._model.dynamics import step
from .averages import GAINS, Averages
from .blend import mix
from .calibration import Calibration
from .origins import Origin, look_ahead, walk
from .spread import excess_variance


@dataclass(frozen=True)
class Forecaster:
    """Fitted chains, their calibration, and the two places that rows can start from."""

    posteriors: list[Posterior]
    calibration: Calibration
    usual: Origin
    latest: Origin

    @classmethod
    def bare(cls, posteriors: list[Posterior]) -> Forecaster:
        """Return the model's own point forecasts, without a learned spread."""
        n_features = posteriors[0].components.shape[1]
        unused = Averages(*np.zeros((2, len(GAINS), n_features)))
        return cls(
            posteriors,
            Calibration.untaught(n_features, blended=False),
            Origin([each.average for each in posteriors], unused),
            Origin([each.last for each in posteriors], unused),
        )

    def advanced(self, origin: Origin, series: Series) -> Origin:
        """Return the origin after some more rows."""
        for stretch in walk(self.posteriors, series, origin, self.usual):
            origin = stretch.end
        return origin

    def one_step(self, origin: Origin, series: Series, *, next_row: bool) -> np.ndarray:
        """Forecast the row after each row; or each row itself, from those before it."""
        weights, likelihood = (
            self.calibration.weights_at(1),
            self.posteriors[0].likelihood,
        )
        out = np.empty((series.n_steps, series.n_features))
        stretches = walk(self.posteriors, series, origin, self.usual)
        for (start, stop), stretch in zip(series.pieces(), stretches, strict=True):
            origins = stretch.after if next_row else stretch.before
            model = next(look_ahead(self.posteriors, origins, [1]))
            out[start:stop] = mix(weights, model, origins.levels, likelihood)
        return out

    def means(self, origin: Origin, horizon: int) -> np.ndarray:
        """Return the expected rows, (horizon, n_features)."""
        origins, likelihood = origin.as_batch(), self.posteriors[0].likelihood
        rows = look_ahead(self.posteriors, origins, range(1, horizon + 1))
        return np.concatenate(
            [
                mix(
                    self.calibration.weights_at(ahead),
                    model,
                    origins.levels,
                    likelihood,
                )
                for ahead, model in enumerate(rows, start=1)
            ]
        )

    def _excess(self, means: np.ndarray) -> np.ndarray:
        calibration, likelihood = self.calibration, self.posteriors[0].likelihood
        rows = [
            excess_variance(calibration.coefficients_at(ahead), row, likelihood)
            for ahead, row in enumerate(means, start=1)
        ]
        return calibration.column_factors * rows

    def interval(
        self, origin: Origin, horizon: int, coverage: float
    ) -> tuple[np.ndarray, np.ndarray]:
        """Return the central quantiles of the distribution that `draws` samples."""
        means, tail = self.means(origin, horizon), (1 - coverage) / 2
        excess, quantile = self._excess(means), self.posteriors[0].likelihood.quantile
        return quantile(tail, means, excess), quantile(1 - tail, means, excess)

    def draws(
        self, origin: Origin, horizon: int, n_draws: int, rng: np.random.Generator
    ) -> np.ndarray:
        """Return sample paths, (n_draws, horizon, n_features).

        Each cell is drawn from its calibrated distribution. The draws are then put
        in the rank order of rough simulated paths, whose dependence across columns
        and time they inherit: the model's factors move columns together, and the
        rest of a surprise lingers as long as the averages would carry it.
        """
        likelihood, means = self.posteriors[0].likelihood, self.means(origin, horizon)
        excess = self._excess(means)
        noises = likelihood.variance(means)
        gains = np.array(list(GAINS.values()))
        lingering = min(float((self.calibration.weights[0, 1:] * gains).sum()), 0.95)
        shape = (n_draws, means.shape[1])
        out = np.empty((n_draws, *means.shape))
        noise = rng.standard_normal(shape)
        for ahead, path in enumerate(self._model_paths(origin, horizon, n_draws, rng)):
            path *= means[ahead] / np.maximum(path.mean(axis=0), likelihood.smallest)
            rest = noises[ahead] + np.maximum(excess[ahead] - path.var(axis=0), 0)
            order = np.argsort(path + np.sqrt(rest) * noise, axis=0)
            cells = likelihood.sample(
                np.broadcast_to(means[ahead], shape), excess[ahead], rng
            )
            np.put_along_axis(out[:, ahead], order, np.sort(cells, axis=0), axis=0)
            noise = lingering * noise + np.sqrt(1 - lingering**2) * rng.standard_normal(
                shape
            )
        return out

    def _model_paths(
        self, origin: Origin, horizon: int, n_draws: int, rng: np.random.Generator
    ) -> Iterator[np.ndarray]:
        """Yield, step by step, the means along paths of theta drawn from all chains."""
        shares = np.array_split(np.arange(n_draws), len(self.posteriors))
        states = [
            [np.tile(layer, (len(share), 1)) for layer in moment.theta]
            for share, moment in zip(shares, origin.moments, strict=True)
        ]
        for _ in range(horizon):
            rows = []
            for chain, each in enumerate(self.posteriors):
                states[chain] = step(
                    each.priors, each.loadings, each.transitions, states[chain], rng
                )
                delta = np.array([origin.moments[chain].delta])
                rows.append(each.expected_rows(states[chain][0], delta))
            yield np.concatenate(rows)
