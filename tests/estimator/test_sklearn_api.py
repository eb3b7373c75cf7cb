"""The estimators inside scikit-learn: its checks, pipelines, searches and routing."""

import numpy as np
import pytest
import sklearn
from sklearn.feature_extraction.text import CountVectorizer
from sklearn.frozen import FrozenEstimator
from sklearn.linear_model import Ridge
from sklearn.model_selection import (
    GridSearchCV,
    GroupKFold,
    TimeSeriesSplit,
    cross_validate,
)
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import FunctionTransformer
from sklearn.utils import estimator_checks

from skdpgds import DPGDSRegressor, DPGDSTransformer
from skdpgds.datasets import make_dpgds
from skdpgds.metrics import make_forecast_scorer, make_top_m_scorer, top_m_precision

ESTIMATORS = [
    cls(solver=solver, max_iter=20)
    for cls in (DPGDSRegressor, DPGDSTransformer)
    for solver in ("gibbs", "sgmcmc")
]
ORDER_MATTERS = {
    "check_methods_sample_order_invariance": "rows are ordered in time",
    "check_methods_subset_invariance": "a row depends on the rows before it",
}


@estimator_checks.parametrize_with_checks(
    ESTIMATORS, expected_failed_checks=lambda _: ORDER_MATTERS
)
def test_estimator_checks(estimator, check):
    check(estimator)


@pytest.mark.parametrize("estimator", ESTIMATORS, ids=str)
def test_column_name_check(estimator):
    estimator_checks.check_dataframe_column_names_consistency("model", estimator)


@pytest.mark.filterwarnings("ignore:X (has|does not have valid) feature names")
@pytest.mark.parametrize("estimator", ESTIMATORS[2:], ids=str)
@pytest.mark.parametrize(
    "check",
    [
        "check_get_feature_names_out_error",
        "check_transformer_get_feature_names_out",
        "check_transformer_get_feature_names_out_pandas",
        "check_set_output_transform",
        "check_set_output_transform_pandas",
        "check_global_output_transform_pandas",
        "check_set_output_transform_polars",
        "check_global_set_output_transform_polars",
    ],
)
def test_output_checks(estimator, check):
    getattr(estimator_checks, check)("model", estimator)


@pytest.mark.parametrize("cls", [DPGDSRegressor, DPGDSTransformer])
@pytest.mark.parametrize("task", ["forecast", "heldout"])
def test_grid_search_from_texts(cls, task):
    # Each topic hands over to the next, so no fixed ranking of the words does well.
    counts, _ = make_dpgds(
        90, 20, 4, persistence=0, mass=2, tau0=5, delta=100, random_state=0
    )
    words = np.array([f"word{v}" for v in range(counts.shape[1])])
    texts = [" ".join(np.repeat(words, row)) for row in counts]
    search = GridSearchCV(
        make_pipeline(CountVectorizer(), cls(max_iter=60, random_state=0)),
        {f"{cls.__name__.lower()}__n_components": [1, (4, 2)]},
        scoring=make_top_m_scorer(m=5, task=task),
        cv=TimeSeriesSplit(2),
        error_score="raise",
    ).fit(texts)
    one_factor, layers = search.cv_results_["mean_test_score"]
    assert layers > max(one_factor, 0.5)  # Chance is 0.25.
    assert layers > one_factor + 0.15


def test_stock_scorers_score_forecasts_of_shifted_rows(quick):
    X, _ = make_dpgds(
        150, 20, 4, persistence=0, mass=2, tau0=5, delta=200, random_state=0
    )
    model = DPGDSRegressor(**quick | {"max_iter": 100})
    options = {
        "cv": TimeSeriesSplit(2, test_size=20),
        "scoring": "neg_mean_absolute_error",
    }
    found = cross_validate(model, X[:-1], X[1:], return_estimator=True, **options)
    assert [each.target_ for each in found["estimator"]] == ["next_step"] * 2
    forecasts = model.fit(X[:129]).predict(X[129:-1])
    assert -found["test_score"][1] == pytest.approx(np.abs(forecasts - X[130:]).mean())
    assert -found["test_score"][1] < 0.7 * np.abs(np.diff(X[129:], axis=0)).mean()
    # On these data even the column means beat the last row.
    error_of_means = np.abs(X[:129].mean(axis=0) - X[130:]).mean()
    assert -found["test_score"][1] < 0.5 * error_of_means


def test_a_broken_fold_of_shifted_rows_warns(counts):
    rows = np.r_[0:20, 40:59]
    with pytest.warns(UserWarning, match="except after row 19"):
        DPGDSRegressor(2, max_iter=1).fit(counts[rows], counts[rows + 1])


@pytest.mark.parametrize("scorer", [make_top_m_scorer(m=5), make_forecast_scorer()])
def test_scorers_see_through_nested_wrappers(counts, scorer):
    model = DPGDSRegressor(2, max_iter=5, random_state=0)
    inner = GridSearchCV(model, {}, scoring=scorer, cv=TimeSeriesSplit(2))
    pipeline = make_pipeline(FunctionTransformer(np.fliplr), inner).fit(counts[:50])
    expected = scorer(model.fit(counts[:50, ::-1]), counts[50:, ::-1])
    assert scorer(FrozenEstimator(pipeline), counts[50:]) == expected
    with pytest.raises(ValueError, match=r"fit\(X\[:-1\], X\[1:\]\)"):
        scorer(Ridge(), counts)


def test_all_row_data_reaches_every_step_of_a_search(counts):
    rng, scorer = np.random.default_rng(0), make_forecast_scorer(horizon=2)
    data = {
        "times": np.arange(60) + 2000,
        "exposure": 1 + rng.random(60),
        "covariates": rng.random((60, 2)),
    }
    first = DPGDSTransformer(3, season=4, max_iter=5, random_state=0)
    last = DPGDSRegressor(2, season=4, max_iter=5, random_state=0)
    with sklearn.config_context(enable_metadata_routing=True):
        cv = TimeSeriesSplit(2, test_size=10)
        search = GridSearchCV(
            make_pipeline(first, last), {}, scoring=scorer, cv=cv, error_score="raise"
        )
        search.fit(counts, **data)
    train, test = (
        {k: v[rows] for k, v in data.items()} for rows in np.split(np.arange(60), [50])
    )
    last.fit(first.fit_transform(counts[:50], **train), **train)
    expected = scorer(last, first.transform(counts[50:], **test), **test)
    assert search.cv_results_["split1_test_score"][0] == expected


def test_score_picks_five_factors_over_one():
    X, _ = make_dpgds(150, 40, 5, random_state=1)
    model = DPGDSTransformer(max_iter=100, random_state=0)
    search = GridSearchCV(model, {"n_components": [1, 5]}, cv=TimeSeriesSplit(3)).fit(X)
    assert search.best_params_ == {"n_components": 5}
    loss_of_one, loss_of_five = -search.cv_results_["mean_test_score"]
    assert loss_of_five < 0.5 * loss_of_one


def test_sequence_ids_are_routed_through_a_pipeline(counts, quick):
    ids, y = np.arange(60) // 12, counts[:, 0]
    features = DPGDSTransformer(**quick).fit_transform(counts, sequence_ids=ids)
    with sklearn.config_context(enable_metadata_routing=True):
        pipeline = make_pipeline(DPGDSTransformer(**quick), Ridge())
        found = pipeline.fit(counts, y, sequence_ids=ids).predict(
            counts, sequence_ids=ids
        )
    np.testing.assert_allclose(found, Ridge().fit(features, y).predict(features))


DROPS_METADATA = pytest.mark.xfail(
    sklearn.__version__.startswith(("1.6.", "1.7.")),
    reason="before 1.8, scikit-learn routes nothing to a searched Pipeline's own score",
    strict=True,
)


@pytest.mark.parametrize(
    "scoring", [pytest.param(None, marks=DROPS_METADATA), make_top_m_scorer(m=5)]
)
def test_sequence_ids_are_routed_through_a_search(counts, scoring):
    ids, model = np.arange(60) // 10, DPGDSRegressor(3, max_iter=20, random_state=0)
    with sklearn.config_context(enable_metadata_routing=True):
        pipeline = make_pipeline(FunctionTransformer(), model)
        search = GridSearchCV(
            pipeline, {}, scoring=scoring, cv=GroupKFold(2), error_score="raise"
        )
        search.fit(counts, groups=ids, sequence_ids=ids)
    train, test = next(GroupKFold(2).split(counts, groups=ids))
    model.fit(counts[train], sequence_ids=ids[train])
    score = scoring or DPGDSRegressor.score
    expected = score(model, counts[test], sequence_ids=ids[test])
    assert search.cv_results_["split0_test_score"][0] == expected


def test_forecast_scorer_starts_at_the_end_of_training(counts, quick):
    model, test = DPGDSRegressor(**quick).fit(counts[:50]), counts[50:]
    forecasts = np.vstack([model.forecast(), model.predict(test)[:-1]])
    assert make_top_m_scorer(m=5)(model, test) == top_m_precision(test, forecasts, m=5)
