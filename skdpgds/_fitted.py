"""What both estimators keep from a fit, and what can be asked of it."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass

import numpy as np

from ._inference.chain import Chain
from ._inference.chains import work_of
from ._inference.local import LocalModel
from ._inference.posterior import Posterior
from ._input.labels import Labels
from ._input.series import Series
from ._kernels.threads import team_of, threads_for
from ._model.state import Moment

_SCORE_FOLDS = 4


@dataclass(frozen=True)
class Fitted:
    """The chains, their posteriors, and how the training rows were labelled."""

    chains: list[Chain]
    posteriors: list[Posterior]
    best: int  # the chain that the public attributes show
    seed: int
    labels: Labels

    @property
    def shown(self) -> Posterior:
        """Return the best chain's posterior."""
        return self.posteriors[self.best]

    @contextmanager
    def _local_model(
        self, chain: int, series: Series, n_threads: int | None
    ) -> Iterator[LocalModel]:
        posterior = self.posteriors[chain]
        work = work_of(series, posterior.priors, series.n_steps)
        with team_of(threads_for(n_threads, work)) as team:
            yield posterior.local_model(team)

    def states(
        self, series: Series, starts: list[Moment], smooth: bool, n_threads: int | None
    ) -> list[np.ndarray]:
        """Return the best chain's theta for each layer, then delta as one column."""
        if not smooth and len(series.bounds) == 2:
            n_threads = 1  # The filter is serial within a sequence.
        with self._local_model(self.best, series, n_threads) as model:
            if smooth:
                pieces = [model.smooth(series, starts[self.best], self.seed)]
            else:
                pieces = [
                    states for _, states in model.filter(series, starts[self.best])
                ]
        columns = zip(*([*p.theta, p.delta[:, None]] for p in pieces), strict=True)
        return [np.concatenate(parts, dtype=np.float64) for parts in columns]

    def reconstruction(
        self, series: Series | None, starts: list[Moment], n_threads: int | None
    ) -> np.ndarray:
        """Average the chains' expected values of a series, or of the training rows."""
        total = None
        for chain, posterior in enumerate(self.posteriors):
            theta, delta = posterior.theta[0], posterior.delta
            if series is not None:
                with self._local_model(chain, series, n_threads) as model:
                    states = model.smooth(series, starts[chain], self.seed)
                theta, delta = states.theta[0], states.delta
            rows = posterior.expected_rows(theta, delta)
            total = rows if total is None else np.add(total, rows, out=total)
        assert total is not None
        return np.divide(total, len(self.posteriors), out=total)

    def held_out_log_likelihood(self, series: Series, starts: list[Moment]) -> float:
        """Score each fold of the columns with states filtered from the other folds."""
        posterior, total = self.shown, 0.0
        folds = np.random.default_rng(0).permutation(series.n_features) % _SCORE_FOLDS
        with self._local_model(self.best, series, 1) as model:
            for fold in np.unique(folds):
                hidden = np.flatnonzero(folds == fold)
                for rows, states in model.filter(
                    series, starts[self.best], folds != fold
                ):
                    means = posterior.expected_rows(
                        states.theta[0], states.delta, hidden
                    )
                    values = rows.dense(hidden)
                    seen = ~np.isnan(values)
                    total += posterior.likelihood.log_density(
                        values[seen],
                        np.maximum(means[seen], posterior.likelihood.smallest),
                    ).sum()
        return float(total / series.n_steps)
