"""Learn a Panel's blend: the ranker, the chance of a visit, and the spread."""

from __future__ import annotations

from dataclasses import replace
from typing import TypeVar

import numpy as np

from ..._effects.dataset import Dataset
from ..._inference.blocks import SequenceBlock, map_blocks
from ..._inference.posterior import Posterior
from ..._input.series import Series
from .. import spread
from ..forecast import Forecast
from .activity import Activity, Habits
from .amounts import amounts_for
from .blend import BareBlend, LearnedPanelBlend
from .candidates import ScoreWeights
from .correction import Examples, learn_correction, log_loss
from .distribution import VisitForecast, VisitSpread
from .item_statistics import ItemStatistics
from .lessons import Lesson
from .ranker_inputs import Describer
from .ranker_learning import learn_ranker
from .settings import SETTINGS
from .trends import Trends

Blend = TypeVar("Blend", BareBlend, LearnedPanelBlend)

FIRST_SPREAD = VisitSpread(coefficients=spread.FALLBACK, correlation=0.1)
_SCORE_WEIGHTS = ScoreWeights(model=0.3, followers=0.2, neighbours=0.5, popularity=0.1)
_CORRELATIONS = np.array([0.0, 0.15, 0.4, 0.8])  # between which to interpolate
_LEAST_SPREAD_VISITS = 10
_SPREAD_SAMPLE = 2  # times the visits that are wanted
_NEXT_ROW_SHARE = 0.4  # of the cases of activity; the others are from further back
_MAX_REPEATS = 4  # of a row among them, each with a lead of its own
_RECENT_SHARE = 0.5  # of them, which go to the latest periods
_RECENT_GAIN = 0.15
_CASES_PER_ROW = 4  # So many count as one row of independent evidence.


def learn_bare_blend(posteriors: list[Posterior], sample: Dataset) -> BareBlend:
    """Learn the bare model's spread, on rows that it has seen."""
    return _with_spread(BareBlend(FIRST_SPREAD), posteriors, Lesson.of_all(sample))


def learn_panel_blend(
    posteriors: list[Posterior],
    whole: Dataset,
    holdout_fits: list[Posterior],
    seen: Series,
    lessons: list[Lesson],
    n_threads: int | None,
) -> LearnedPanelBlend:
    """Learn on rows that are new to the holdout fits, for use with the whole fit.

    The `posteriors` were fitted to the `whole` Panel, and the `holdout_fits` to `seen`.
    The last lesson may be of periods that those have not seen.
    """
    trends = holdout_trends = Trends.none(whole.series.n_features)
    first_later = lessons[-1].first_period
    if first_later is not None and whole.period_numbers is not None:
        trends = Trends.of(whole.series, whole.period_numbers)
        holdout_trends = replace(trends, last_fitted=first_later - 1)
    else:
        whole = replace(whole, period_numbers=None)
    holdout_statistics = ItemStatistics.of(holdout_fits, seen, whole.series)
    describer = Describer(
        holdout_fits, holdout_statistics, holdout_trends, _SCORE_WEIGHTS
    )
    ranker, term_shares = learn_ranker(describer, lessons, n_threads)
    statistics = ItemStatistics.of(posteriors, whole.series, whole.series)
    activity = _learn_activity(whole, posteriors, statistics.popularity)
    blend = LearnedPanelBlend(activity, ranker, FIRST_SPREAD, term_shares)
    blend = _with_spread(blend, holdout_fits, lessons[-1])
    ranker = replace(ranker, statistics=statistics, trends=trends)
    return replace(blend, ranker=ranker)


def _learn_activity(
    whole: Dataset, posteriors: list[Posterior], popularity: np.ndarray
) -> Activity:
    """Learn from all sequences: no fit has a part in it, and could flatter itself."""
    size = SETTINGS.activity_size
    data = whole.sequences(np.sort(whole.series.some_sequences(size.rows, size.cells)))
    fingerprints = data.series.summary.fingerprints
    n_observed = np.count_nonzero(~np.isnan(fingerprints))
    habits = Habits(
        rate=(np.count_nonzero(fingerprints > 0) + 0.5) / (n_observed + 1),
        popularity=popularity.astype(np.float32),
        last_period=None
        if whole.period_numbers is None
        else int(whole.period_numbers.max()),
    )
    shares = np.full(data.series.n_steps, 1 / data.series.n_steps)
    if data.period_numbers is not None:
        recency = (1 - _RECENT_GAIN) ** (
            data.period_numbers.max() - data.period_numbers
        )
        shares += _RECENT_SHARE * (recency / recency.sum() - shares)
    n_repeats = shares * min(SETTINGS.activity_cases, _MAX_REPEATS * len(shares))

    lesson = Lesson.of_all(data)

    def read(block: SequenceBlock) -> Examples:
        rng = np.random.default_rng(block.first_row)
        wanted = n_repeats[block.first_row :][: len(block.rows)]
        rounded = (wanted + rng.random(len(wanted))).astype(np.int64)
        targets = np.repeat(np.arange(len(wanted)), rounded)
        origins, leads = lesson.origins(block, targets, _NEXT_ROW_SHARE, rng)
        return habits.examples(origins, leads)

    parts = map_blocks(read, posteriors, data.series, n_threads=1, n_rounds=0)
    correction = learn_correction(
        Examples.joined(list(parts)),
        log_loss,
        n_steps=SETTINGS.activity_steps,
        cases_per_row=_CASES_PER_ROW,
    )
    return Activity(habits, correction)


def _with_spread(blend: Blend, posteriors: list[Posterior], lesson: Lesson) -> Blend:
    """Fit the amounts to some visits, and then the correlation to their totals."""
    values, forecast = _forecast_visits(blend, posteriors, lesson)
    if forecast is None:
        return blend
    positive = values > 0
    amounts = amounts_for(forecast.likelihood, FIRST_SPREAD.coefficients)
    coefficients = amounts.learned(values[positive], forecast.sizes[positive])

    is_observed = ~np.isnan(values)
    expected = (forecast.chances * forecast.sizes).sum(axis=1, where=is_observed)

    def scatter(visits: np.ndarray) -> float:
        totals = visits.sum(axis=1, where=is_observed)
        return float(
            np.abs(np.log((totals + amounts.unit) / (expected + amounts.unit))).mean()
        )

    drawn = []
    for correlation in _CORRELATIONS:
        trial = replace(forecast, spread=VisitSpread(coefficients, correlation))
        drawn.append(scatter(trial.draw_visits(len(values), np.random.default_rng(0))))
    correlation = np.interp(
        scatter(values), np.maximum.accumulate(drawn), _CORRELATIONS
    )
    return replace(blend, spread=VisitSpread(coefficients, float(correlation)))


def _forecast_visits(
    blend: Blend, posteriors: list[Posterior], lesson: Lesson
) -> tuple[np.ndarray, VisitForecast | None]:
    """Return a sample of dense visits and their forecasts, if there are enough."""
    series = lesson.data.series
    n_wanted = min(SETTINGS.spread_visits, SETTINGS.spread_cells // series.n_features)
    # A few visits from each of many sequences would cost a filter for all their rows.
    lesson = lesson.thinned(n_visits=_SPREAD_SAMPLE * n_wanted)
    share = n_wanted / lesson.n_visits
    fit = blend.prepared(posteriors)
    values = []
    forecasts: list[Forecast] = []
    for block in map_blocks(
        lambda block: block, posteriors, lesson.data.series, 1, blend.filter_rounds
    ):
        rng = np.random.default_rng(block.first_row)
        visits = lesson.some_visits(block, share, rng)
        if len(visits):
            origins, _ = lesson.origins(block, visits, next_row_share=1, rng=rng)
            values.append(block.rows.as_matrix()[visits].toarray())
            forecasts += blend.forecasts(fit, origins, range(1, 2), with_spread=True)
    if sum(map(len, values)) < _LEAST_SPREAD_VISITS:
        return np.empty(0), None
    return np.vstack(values), VisitForecast.joined(forecasts)
