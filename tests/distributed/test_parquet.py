"""Lazy features of small files, which Dask joins when it reads few of their columns."""

import dask
import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest

from skdpgds import DPGDSTransformer

ITEMS = ["ale", "bun", "cod"]
TABLE = pd.DataFrame(np.random.default_rng(0).poisson(3, (90, 3)), columns=ITEMS)
TABLE["till"] = np.repeat(np.arange(5), [7, 38, 5, 22, 18])  # They straddle the files.
TABLE[[f"note{number}" for number in range(9)]] = 0
USED = [*ITEMS, "till"]


@pytest.fixture(autouse=True)
def on_this_thread():
    with dask.config.set(scheduler="sync"):
        yield


def in_files(table, folder, **options):
    for part in range(6):
        table[15 * part :][:15].to_parquet(folder / f"{part}.parquet", index=False)
    return dd.read_parquet(folder, **options)


def fitted(inference="filter"):
    model = DPGDSTransformer(2, max_iter=4, inference=inference, random_state=0)
    return model.fit(TABLE[USED], sequence_ids="till")


def refuse_to_compute(*_, **__):
    raise AssertionError("it computed")


@pytest.mark.parametrize("inference", ["filter", "smooth"])
@pytest.mark.parametrize("form", ["whole", "selected", "series", "array", "filtered"])
def test_features_pair_with_a_column_of_their_files(form, inference, tmp_path):
    table = TABLE[USED] if form == "whole" else TABLE
    lazy = in_files(table, tmp_path)
    if form == "filtered":  # This leaves the first files empty.
        table = table[table["till"] > 1]
        lazy = lazy[lazy["till"] > 1]
    rows, labels = {
        "whole": (lazy, "till"),
        "series": (lazy[ITEMS], lazy["till"]),
        "array": (lazy[ITEMS], table["till"].to_numpy()),
    }.get(form, (lazy[USED], "till"))
    model = fitted(inference)
    with dask.config.set(scheduler=refuse_to_compute):
        features = model.transform(rows, sequence_ids=labels)
    expected = model.transform(table[USED])
    np.testing.assert_array_equal(features.compute(), expected)
    np.testing.assert_array_equal(
        features.assign(till=lazy["till"]).compute(),
        np.column_stack([expected, table["till"]]),
    )
    np.testing.assert_allclose(
        features.groupby(lazy["till"]).mean().compute().sort_index(),
        pd.DataFrame(expected).groupby(table["till"].to_numpy()).mean(),
    )


@pytest.mark.parametrize("inference", ["filter", "smooth"])
@pytest.mark.parametrize("n_labels", [50, 91])
def test_labels_must_be_as_many_as_the_rows(n_labels, inference, tmp_path):
    rows = in_files(TABLE, tmp_path)[ITEMS]
    with pytest.raises(ValueError, match=f"has {n_labels} rows, but X has 90"):
        fitted(inference).transform(rows, sequence_ids=np.zeros(n_labels)).compute()
