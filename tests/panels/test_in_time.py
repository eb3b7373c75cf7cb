"""A Panel as it stood at a date, and a Panel whose samples are its periods."""

import numpy as np
import pandas as pd
import pytest
from scipy import sparse

from skdpgds import DPGDSRegressor, DPGDSTransformer, Panel
from skdpgds.preprocessing import aggregate_by_time, count_events

pytestmark = pytest.mark.filterwarnings("error::UserWarning", "ignore:The log-likel")


def regressor(**options):
    return DPGDSRegressor(2, max_iter=6, random_state=0, **options)


def transformer(**options):
    return DPGDSTransformer(2, max_iter=6, random_state=0, **options)


@pytest.mark.parametrize("form", ["text", "dates", "zoned"])
@pytest.mark.parametrize("in_pandas", [True, False])
def test_times_may_be_an_arrow_dictionary(form, in_pandas):
    pa = pytest.importorskip("pyarrow")
    zone = "Asia/Tokyo" if form == "zoned" else None
    days = pd.date_range("2021-05-03", periods=3, tz=zone).repeat(2)
    times = pa.array(days.astype(str).tolist() if form == "text" else days)
    times = times.dictionary_encode()
    if in_pandas:
        times = pd.Series(times, dtype=pd.ArrowDtype(times.type))
    X = np.ones((6, 2))
    assert Panel(X, [0, 1] * 3, times=times).times.tolist() == [*days[::2]] * 2
    assert aggregate_by_time(X, times, "D")[0].tolist() == [[2, 2]] * 3


def test_imputed_sparse_rows_have_narrow_indices():
    X = np.random.default_rng(0).poisson(2.0, (20, 4)).astype(float)
    X[3, 1] = np.nan
    X = sparse.csr_array(X)
    X.indices, X.indptr = X.indices.astype(np.int64), X.indptr.astype(np.int64)
    imputed = transformer().fit(X).impute(X)
    assert imputed.indices.dtype == imputed.indptr.dtype == np.int32


def test_a_negative_total_is_refused_by_its_sequence_column_and_time():
    days = pd.date_range("2021-05-03", periods=4)
    log = pd.DataFrame(
        {"day": days, "bird": [*"uvuv"], "site": [7, 7, 9, 9], "n": [1, 2, 3, -4]}
    )
    with pytest.warns(UserWarning, match="negative"):
        panel = count_events(log, "day", "bird", by="site", value="n", freq="D")
    with pytest.raises(ValueError, match=r"-4 .* 9, .* 'v' .* 2021-05-06.*count_ev"):
        regressor().fit(panel)
