"""Where only some of many sparse columns are learned from, the choice adds no bias."""

from dataclasses import replace

import numpy as np
import pytest
from scipy import sparse

from skdpgds import DPGDSRegressor
from skdpgds._imputing import imputer
from skdpgds._input.series import Series

RATE = 0.001
COUNTS = np.random.default_rng(1).poisson(RATE, (150, 10_000))


def test_weighted_columns_stand_for_all_of_them():
    series = Series(sparse.csr_array(COUNTS))
    columns, weights = series.weighted_columns(COUNTS.size // 5)
    means = COUNTS[:, columns].mean(axis=0)
    assert means.mean() > 1.5 * RATE
    assert np.average(means, weights=weights) == pytest.approx(RATE, rel=0.1)
    _, weights = series.weighted_columns(COUNTS.size)
    assert (weights == 1).all()


def test_imputed_values_have_the_true_level(monkeypatch):
    smaller = replace(imputer.SETTINGS, max_cells=COUNTS.size // 6)
    monkeypatch.setattr(imputer, "SETTINGS", smaller)
    model = DPGDSRegressor(3, blend=False, max_iter=100, random_state=0).fit(COUNTS)
    is_missing = np.random.default_rng(2).random(COUNTS.shape) < 0.002
    filled = model.impute(np.where(is_missing, np.nan, COUNTS))
    assert filled[is_missing].mean() == pytest.approx(RATE, rel=0.3)
