"""Checks that tests share. Tolerances are from the Monte Carlo error."""

import numpy as np
from scipy import stats
from sklearn.model_selection import GridSearchCV, TimeSeriesSplit

from skdpgds import DPGDSRegressor

# Each comparison fails by chance this often, under a fresh seed.
LEVEL = 1e-5
Z_LIMIT = stats.norm.isf(LEVEL / 2)


def assert_frequencies(observed, probabilities):
    """A chi-square test, with rare categories pooled."""
    observed = np.ravel(observed).astype(float)
    expected = np.ravel(probabilities) / np.sum(probabilities) * observed.sum()
    assert observed[expected == 0].sum() == 0, "an impossible value was drawn"
    rare = expected < 10
    tail = stats.poisson(expected[rare].sum() + 1e-12)
    assert tail.ppf(LEVEL) <= observed[rare].sum() <= tail.isf(LEVEL)
    statistic = ((observed - expected)[~rare] ** 2 / expected[~rare]).sum()
    assert stats.chi2.sf(statistic, (~rare).sum()) > LEVEL


def assert_pmf(draws, pmf):
    assert_frequencies(np.bincount(draws, minlength=len(pmf)), pmf)


def assert_cdf(draws, cdf):
    assert stats.kstest(np.ravel(draws).astype(float), cdf).pvalue > LEVEL


def assert_mean(draws, expected):
    """Along the first axis, corrected for the number of means compared."""
    draws = np.asarray(draws, float)
    error = draws.std(axis=0) / np.sqrt(len(draws))
    limit = stats.norm.isf(LEVEL / 2 / np.size(error))
    assert np.all(np.abs(draws.mean(axis=0) - expected) <= limit * error + 1e-12)


def search_and_chains(X, n_jobs):
    """Return results of both kinds of work that a pool of processes may be given."""
    model = DPGDSRegressor(max_iter=10, random_state=0)
    search = GridSearchCV(
        model, {"n_components": [2, (4, 2)]}, cv=TimeSeriesSplit(2), n_jobs=n_jobs
    )
    scores = search.fit(X).cv_results_["mean_test_score"]
    return np.append(
        scores, model.set_params(n_chains=3, n_jobs=n_jobs).fit(X).forecast(2)
    )
