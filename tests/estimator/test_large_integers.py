"""Products pass 2**31 unharmed. On Windows, NumPy 1's default integer ends there."""

import numpy as np
import pytest
from scipy import sparse

from skdpgds import DPGDSRegressor, DPGDSTransformer, Panel
from skdpgds._forecasting.panel.visits import first_occurrences
from skdpgds._forecasting.top_m import _without_unnamed_zeros
from skdpgds._input.series import Series

MILLISECONDS_IN_A_DAY = 86_400_000
# The last row's cells, numbered row by row, come 2**32 after the first row's.
N_ROWS = 2**12 + 1
N_COLUMNS = 2**20


@pytest.mark.parametrize("as_panel", [False, True], ids=["rows", "panel"])
def test_times_in_milliseconds(counts, as_panel):
    times = [day * MILLISECONDS_IN_A_DAY for day in range(60)]
    model = DPGDSRegressor(2, max_iter=2, blend=False, random_state=0)
    if as_panel:
        panel = Panel(counts[:20], sequence_ids=np.zeros(20, int), times=times[:20])
        table = model.fit(panel).forecast_table(40, panel)
    else:
        table = model.fit(counts[:20], times=times[:20]).forecast_table(40)
    assert table["time"].unique().tolist() == times[20:]


def test_the_warm_up_thins_a_huge_count_in_many_stages():
    model = DPGDSTransformer(1, max_iter=1, random_state=0).fit([[1e11]])
    assert np.isfinite(model.transform([[1e11]])).all()


@pytest.fixture
def first_column():
    cells = np.ones(N_ROWS), np.zeros(N_ROWS, np.int32), np.arange(N_ROWS + 1)
    return sparse.csr_array(cells, shape=(N_ROWS, N_COLUMNS))


def test_a_column_is_new_to_each_of_many_sequences(first_column):
    rows = Series(first_column, np.arange(N_ROWS + 1)).all_rows()
    assert len(first_occurrences(rows).values) == N_ROWS


def test_named_columns_are_found_in_many_wide_rows(first_column):
    named = np.zeros((N_ROWS, 1), np.int32)
    _, positions = _without_unnamed_zeros(first_column, named)
    assert not positions.any()
