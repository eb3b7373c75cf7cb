"""Train the ranker on visits that a holdout fit has not seen, and calibrate it."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy.optimize import isotonic_regression, lsq_linear
from scipy.special import expit

from ..._inference.blocks import SequenceBlock, map_blocks
from .amounts import possible_sizes
from .blend import TERMS
from .correction import Examples, learn_correction, log_loss, poisson_loss
from .lessons import Lesson
from .ranker import Ranker, Tail
from .ranker_inputs import Cases, Describer
from .settings import SETTINGS
from .visits import count_positive

_CASES_PER_ROW = 200  # So many count as one row of independent evidence,
_HITS_PER_ROW = 4  # or so many hits.
_FEW_CASES = 50_000  # With fewer, a network learns the noise in the item statistics.
_NEXT_ROW_SHARE = 0.8  # of the visits; the others are forecast from further back
_IDENTITY_SHARE = 0.05  # of the calibration, which keeps it strictly increasing
_PRIOR_TAIL_HITS = 5.0  # which were expected, and came
# No hit weighs more in the loss of the sizes, or is larger for its guess, than this
# quantile of them.
_HEAVY_QUANTILE = 0.99
_OUTLIER_QUANTILE = 0.9995
_HITS_FOR_SHARES = 5000


@dataclass(frozen=True)
class _Visits:
    """What some visits teach."""

    candidates: Examples  # whose facts are the hit, and the guess at its log-odds
    hits: Examples  # whose facts are the value, its guess, and then each of TERMS
    tail_hits: np.ndarray  # (2,): in fitted periods, and in later ones
    tail_guesses: np.ndarray  # likewise

    @classmethod
    def joined(cls, parts: list[_Visits]) -> _Visits:
        return cls(
            candidates=Examples.joined([part.candidates for part in parts]),
            hits=Examples.joined([part.hits for part in parts]),
            tail_hits=np.sum([part.tail_hits for part in parts], axis=0),
            tail_guesses=np.sum([part.tail_guesses for part in parts], axis=0),
        )


def learn_ranker(
    describer: Describer, lessons: list[Lesson], n_threads: int | None
) -> tuple[Ranker, np.ndarray]:
    """Return a ranker that goes with the holdout fits, and the shares of `TERMS`."""
    visits = _Visits.joined(
        [part for lesson in lessons for part in _read(describer, lesson, n_threads)]
    )
    examples = visits.candidates
    odds = learn_correction(
        examples,
        log_loss,
        n_steps=SETTINGS.ranker_steps,
        cases_per_row=_CASES_PER_ROW,
        cautious=len(examples) < _FEW_CASES,
    )
    hits, guesses = examples.facts
    chances = expit(guesses + examples.corrections(odds))
    calibration = _calibration(chances, hits)
    chances = np.interp(chances, calibration[0], calibration[1])

    values, size_guesses, *terms = visits.hits.facts
    sizes = learn_correction(
        _with_size_facts(visits.hits, values, size_guesses),
        poisson_loss,
        n_steps=SETTINGS.size_steps,
        cases_per_row=_HITS_PER_ROW,
    )
    ranker = Ranker(
        statistics=describer.statistics,
        trends=describer.trends,
        score_weights=describer.weights,
        odds=odds,
        calibration=calibration,
        tail_scales=(visits.tail_hits + _PRIOR_TAIL_HITS)
        / (visits.tail_guesses + _PRIOR_TAIL_HITS),
        sizes=sizes,
    )
    means = chances[hits > 0] * size_guesses * np.exp(visits.hits.corrections(sizes))
    return ranker, _term_shares(np.array(terms), means)


def _read(describer: Describer, lesson: Lesson, n_threads: int | None) -> list[_Visits]:
    """List the candidates for a sample of the visits that follow another."""
    series = lesson.data.series
    # The average row lies half-way through its sequence.
    n_had = (
        min(series.summary.n_cells / (len(series.bounds) - 1), series.n_features) / 2
    )
    cases_per_visit = min(n_had, SETTINGS.max_own_cases) + SETTINGS.n_new
    share = lesson.share * SETTINGS.ranker_cases / cases_per_visit / lesson.n_visits

    def read(block: SequenceBlock) -> list[_Visits]:
        rng = np.random.default_rng(block.first_row)
        visits = lesson.some_visits(block, share, rng)
        # Row zero is a placeholder, whose cases are dropped. It keeps the shapes known,
        # even if nothing follows anything.
        targets = np.append(0, visits)
        origins, leads = lesson.origins(block, targets, _NEXT_ROW_SHARE, rng)
        return [
            _visits(cases, block, (origins.rows + leads)[cases.candidates.origins], rng)
            for cases in describer.cases(origins, leads)
        ]

    blocks = map_blocks(
        read, describer.posteriors, series, n_threads, SETTINGS.filter_rounds
    )
    return [part for parts in blocks for part in parts]


def _visits(
    cases: Cases, block: SequenceBlock, targets: np.ndarray, rng: np.random.Generator
) -> _Visits:
    """Look up what came of some cases, whose origins have these rows ahead."""
    candidates = cases.candidates
    rows = candidates.spread(targets)
    values = np.ravel(block.rows.as_matrix()[rows, candidates.columns])
    is_hit = values > 0
    has_past = cases.attendance.n_visits > 0  # The network is not asked of newcomers.
    own_share = SETTINGS.max_own_cases / (candidates.add_up(~candidates.is_new) + 1)
    is_kept = candidates.is_new | (rng.random(len(rows)) < candidates.spread(own_share))
    is_kept &= candidates.spread(has_past) & ~np.isnan(values)
    kept = np.flatnonzero(is_kept)

    tail = Tail.of(cases)
    tail_guesses = tail.per_score * tail.scores
    n_unlisted = count_positive(block.rows)[targets] - candidates.add_up(is_hit)
    is_later = cases.timing.is_later.astype(np.int64)

    likelihood = cases.describer.posteriors[0].likelihood
    unit = likelihood.unit
    size_guesses = possible_sizes(likelihood, cases.size_guess)
    usual_total = candidates.add_up(candidates.level("running_mean"))
    model_term = candidates.model_scores * candidates.spread(usual_total)
    size_facts = [values, size_guesses, model_term, *candidates.levels]
    sequences = block.sequence_numbers()[rows]
    return _Visits(
        candidates=Examples.of(
            cases.inputs, [is_hit, cases.odds_guess], sequences, kept
        ),
        hits=Examples.of(
            cases.size_inputs,
            [fact / unit for fact in size_facts],
            sequences,
            kept[is_hit[kept]],
        ),
        tail_hits=np.bincount(is_later, n_unlisted * has_past, minlength=2),
        tail_guesses=np.bincount(is_later, tail_guesses * has_past, minlength=2),
    )


def _with_size_facts(
    hits: Examples, values: np.ndarray, guesses: np.ndarray
) -> Examples:
    """Weigh hits as the deviance does, but let no heavy sequence or spike decide."""
    ratios = values / guesses
    weights = guesses
    if len(hits):
        ratios = np.minimum(
            ratios, np.quantile(ratios, _OUTLIER_QUANTILE, method="higher")
        )
        weights = np.minimum(weights, np.quantile(weights, _HEAVY_QUANTILE))
        weights /= weights.mean()
    facts = np.array([ratios, weights], np.float32)
    return Examples(hits.names, hits.inputs, facts, hits.sequences)


def _calibration(chances: np.ndarray, hits: np.ndarray) -> np.ndarray:
    """Count the hits in bins. So small a network rounds off a ceiling or a step."""
    n_bins = SETTINGS.n_bins
    bins = np.minimum(chances * n_bins, n_bins - 1).astype(np.int64)
    sizes = np.bincount(bins, minlength=n_bins) + SETTINGS.bin_prior
    middles = (np.arange(n_bins) + 0.5) / n_bins
    prior_totals = SETTINGS.bin_prior * middles
    predicted = (np.bincount(bins, chances, minlength=n_bins) + prior_totals) / sizes
    observed = (np.bincount(bins, hits, minlength=n_bins) + prior_totals) / sizes
    observed = isotonic_regression(observed, weights=sizes).x
    observed = (1 - _IDENTITY_SHARE) * observed + _IDENTITY_SHARE * predicted
    return np.array([[0, *predicted, 1], [0, *observed, 1]])


def _term_shares(terms: np.ndarray, means: np.ndarray) -> np.ndarray:
    """Find the mix of (n_terms, n_hits) terms that comes closest to the hits' means."""
    weights = np.zeros(len(TERMS))
    if len(means):
        sample = slice(None, None, len(means) // _HITS_FOR_SHARES + 1)
        roots = np.sqrt(means[sample], dtype=np.float64)  # as Poisson errors grow
        design = (terms[:, sample] / roots).T
        # Terms may be collinear, which the nnls of SciPy 1.12 cannot bear.
        weights = lsq_linear(design, roots, bounds=(0, np.inf), method="bvls").x
    if not weights.any():
        weights[TERMS.index("model")] = 1
    return weights / weights.sum()
