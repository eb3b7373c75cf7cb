"""A log is counted as it was meant, in each engine, or its fault is named."""

import re
import warnings
from decimal import Decimal

import numpy as np
import pandas as pd
import pytest
from scipy import sparse
from sklearn.calibration import CalibratedClassifierCV
from sklearn.ensemble import VotingClassifier
from sklearn.frozen import FrozenEstimator
from sklearn.linear_model import LogisticRegression
from sklearn.pipeline import make_pipeline, make_union
from sklearn.preprocessing import FunctionTransformer

from skdpgds import DPGDSRegressor, DPGDSTransformer, Panel
from skdpgds.model_selection import split_counts
from skdpgds.preprocessing import aggregate_by_time, count_events

dd = pytest.importorskip("dask.dataframe")
duckdb = pytest.importorskip("duckdb")
pa = pytest.importorskip("pyarrow")
pl = pytest.importorskip("polars")

pytestmark = pytest.mark.filterwarnings(
    "error::UserWarning", "ignore::sklearn.exceptions.ConvergenceWarning"
)
MONDAY = pd.Timestamp("2023-01-02")
CONNECTIONS = []


def in_duckdb(frame):
    connection = duckdb.connect()
    CONNECTIONS.append(connection)  # An old DuckDB's tables do not keep theirs open.
    if zone := getattr(frame["when"].dtype, "tz", None):
        connection.execute(f"set TimeZone = '{zone}'")
    return connection.from_df(frame)


def arrow_backed(frame):
    return pa.table(frame).to_pandas(types_mapper=pd.ArrowDtype)


ENGINES = {
    "pandas": lambda frame: frame,
    "pandas on arrow": arrow_backed,
    "arrow": pa.table,
    "polars": pl.from_pandas,
    "lazy polars": lambda frame: pl.from_pandas(frame).lazy(),
    "dask": lambda frame: dd.from_pandas(frame, npartitions=2),
    "duckdb": in_duckdb,
}


def loans(n_days=56, n=900, *, books=("atlas", "diary", "novel"), clocks=False, seed=3):
    """Twenty readers' loans, from a Monday on."""
    rng = np.random.default_rng(seed)
    when = MONDAY + pd.to_timedelta(rng.integers(n_days, size=n), "D")
    if clocks:
        when += pd.to_timedelta(rng.integers(86_400, size=n), "s")
    return pd.DataFrame(
        {"when": when, "reader": rng.integers(20, size=n), "book": rng.choice(books, n)}
    )


def counted(log, column="book", **options):
    return count_events(log, "when", column, **{"by": "reader", "freq": "W"} | options)


def tiny(cls=DPGDSTransformer):
    return cls(2, max_iter=2, random_state=0)


def column_sums(panel):
    return dict(zip(panel.columns, panel.X.sum(axis=0).tolist(), strict=True))


class TestMatchingLabels:
    @pytest.mark.parametrize(
        "books", [("3", "3.0", "4"), ("v1", "v1.0"), ("NaT", "None", "nan", "")]
    )
    def test_texts_that_look_alike_keep_their_own_counts(self, books):
        log = loans(books=books)
        found = counted(log, like=books[::-1])
        assert column_sums(found) == log["book"].value_counts().to_dict()

    def test_a_new_text_does_not_take_the_column_of_an_old_one(self):
        with pytest.warns(UserWarning, match=r"left out: \['3.0'\]"):
            found = counted(loans(books=("3.0", "4")), like=["3", "4"])
        assert column_sums(found)["3"] == 0

    def test_a_panel_is_moved_to_a_model_s_columns(self):
        model = tiny().fit(counted(loans(books=("3", "3.0", "4"))))
        few = pd.DataFrame({"3": [5, 7]})
        full = few.assign(**{"3.0": 0, "4": 0})
        found, expected = (model.transform(Panel(X, [0, 0])) for X in (few, full))
        np.testing.assert_array_equal(found, expected)

    @pytest.mark.parametrize(
        ("books", "like", "used"),
        [
            ([3], ["x", "3.0"], 1),
            ([3], ["3", "3.0"], 0),
            ([3.0], ["3", "3.0"], 1),
            (["3.0"], [4, 3], 1),
            (["3"], ["3", 3], 0),
            (["2020-05-01"], pd.to_datetime(["2020-04-01", "2020-05-01"]), 1),
        ],
    )
    def test_a_number_or_a_date_finds_its_text(self, books, like, used):
        assert counted(loans(books=books), like=like).X.sum(axis=0)[used] == 900

    def test_look_alikes_may_not_change_places(self):
        X = pd.DataFrame(np.ones((9, 3)), columns=["3", "3.0", 4])
        with pytest.raises(ValueError, match=r"Column 0 of X is '3\.0'"):
            tiny().fit(X).transform(X[["3.0", "3", 4]])

    def test_polars_levels_are_sorted_unless_an_enum_orders_them(self):
        levels = ["windy", "misty", "calm"]
        for dtype, names in (
            (pl.Categorical, ["sky=misty", "sky=windy"]),
            (pl.Enum(levels), ["sky=misty", "sky=calm"]),
        ):
            sky = pl.DataFrame({"sky": pl.Series(levels * 4, dtype=dtype)})
            model = tiny(DPGDSRegressor).fit(np.ones((12, 2)), covariates=sky)
            assert model.covariate_names_ == names


class TestLike:
    log = loans(books=(30, 10, 20))
    later = log[log["book"] != 20]

    def test_a_panel_or_any_wrapper_of_ours_has_columns(self):
        panel = counted(self.log)
        totals = FunctionTransformer(Panel.totals)
        pipeline = make_pipeline(tiny(), LogisticRegression())
        models = [
            make_pipeline(make_union(totals, tiny()), LogisticRegression()),
            make_pipeline("passthrough", FunctionTransformer(), pipeline),
            CalibratedClassifierCV(pipeline, cv=2),
            VotingClassifier([("ours", pipeline)]),
        ]
        fitted = [model.fit(panel, panel.ids % 2) for model in models]
        for like in (panel, *fitted, FrozenEstimator(fitted[0])):
            assert counted(self.later, like=like).columns.equals(panel.columns)

    @pytest.mark.parametrize(
        ("like", "message"),
        [
            (log["book"], "like repeats"),
            (pl.Series([10, 20, 10]), "like repeats the label 10"),
            (Panel(np.ones((2, 3)), [0, 1]), "like is a Panel whose columns"),
            (sparse.csr_array(np.eye(3)), "like must be"),
            (make_union(tiny()), "like must be"),
        ],
    )
    def test_what_has_no_distinct_labels_is_refused(self, like, message):
        with pytest.raises(ValueError, match=message):
            counted(self.later, like=like)


class TestEngines:
    log = loans()
    expected = column_sums(counted(log))

    def test_a_join_s_repeated_key_moves_no_column(self):
        shelves = "(values ('atlas', 'big', 'maps'), ('diary', 'thin', 'lives'))"
        connection = duckdb.connect()
        connection.register("loans", self.log)
        join = f"join {shelves} as s(book, size, shelf) on loans.book = s.book"
        outer = connection.sql(f"select * from loans left {join}")
        assert column_sums(counted(outer)) == self.expected
        found = counted(connection.sql(f"select * from loans {join}"), "shelf")
        assert list(found.columns) == ["lives", "maps"]

    def test_names_that_differ_in_case_are_two_columns(self):
        table = in_duckdb(self.log).select("'x' as \"BOOK\", *")
        assert column_sums(counted(table)) == self.expected

    def test_only_a_wanted_name_must_be_unique(self):
        twice = pd.concat([self.log["book"].str.upper(), self.log], axis=1)
        arrow = pa.table(self.log).add_column(0, "book", [["x"] * 900])
        for table in (twice, arrow, in_duckdb(self.log).select("'x' as book, *")):
            assert counted(table, "reader").X.sum() == 900
            with pytest.raises(ValueError, match="'book' more than once"):
                counted(table)

    @pytest.mark.parametrize(
        ("sql_type", "first"),
        [
            ("decimal(20, 0)", 7 * 10**17),
            ("decimal(24, 2)", 7 * 10**17 + Decimal("0.25")),
            ("hugeint", 10**30),
        ],
    )
    def test_long_numbers_keep_their_digits(self, sql_type, first):
        readers = f"(reader + {first})::{sql_type} as reader"
        table = in_duckdb(self.log).select(f"* replace ({readers})")
        panel = counted(table, "reader")
        assert list(panel.ids) == list(panel.columns) == [first + i for i in range(20)]

    def test_labels_that_floats_have_rounded_are_told_of(self):
        with pytest.warns(UserWarning, match="'reader' holds labels as floats"):
            counted(self.log.assign(reader=self.log["reader"] + 7e17))

    def test_duckdb_s_bytes_are_labels(self):
        table = in_duckdb(self.log).select("* replace (book::blob as book)")
        assert list(counted(table).columns) == [b"atlas", b"diary", b"novel"]

    @pytest.mark.parametrize("engine", ["pandas", "dask"])
    def test_arrow_s_dictionaries_are_decoded(self, engine):
        log = arrow_backed(self.log.astype({"when": str}).astype("category"))
        for like in (None, log["book"].drop_duplicates()):
            found = counted(ENGINES[engine](log), like=like)
            assert column_sums(found) == self.expected

    @pytest.mark.parametrize("engine", [name for name in ENGINES if name != "dask"])
    def test_lists_must_be_exploded(self, engine):
        log = self.log.assign(book=[["atlas", "novel"]] * 900)
        with pytest.raises(ValueError, match=r"explode\('book'\)"):
            counted(ENGINES[engine](log))

    @pytest.mark.parametrize("engine", ENGINES)
    def test_an_empty_log_is_called_empty(self, engine):
        log = self.log.assign(fee="")[:0].astype("string")
        with pytest.raises(ValueError, match="no rows"):
            counted(ENGINES[engine](log), value="fee")

    @pytest.mark.parametrize("end", [None, "2023-02-05"])
    def test_numbered_days_are_told_apart_from_years(self, end):
        with pytest.raises(ValueError, match=r"read as years.*unit='D'"):
            counted(self.log.assign(when=self.log["when"].dt.day), end=end)


class TestEnd:
    log = loans(14, clocks=True)
    zoned = log.assign(when=log["when"].dt.tz_localize("Asia/Kolkata"))

    @pytest.mark.parametrize("engine", ENGINES)
    @pytest.mark.parametrize("freq", ["h", "W"])
    def test_a_moment_is_kept_to_the_second_in_any_zone(self, engine, freq):
        for log in (self.log, self.zoned):
            moment = log["when"].sort_values().iloc[600]
            ends = {moment: 601, moment - pd.Timedelta(seconds=1): 600}
            if moment.tz:
                ends[str(moment.tz_convert("America/Lima"))] = 601
                ends[str(moment.tz_localize(None))] = 601
            for end, n_events in ends.items():
                with warnings.catch_warnings():
                    warnings.filterwarnings("ignore", "The dates cover only part")
                    panel = counted(ENGINES[engine](log), freq=freq, end=end)
                assert panel.X.sum() == n_events and panel.times[-1] <= moment

    def test_dates_as_text_are_cut_too(self):
        found = counted(self.log.astype({"when": str}), end="2023-01-13 15:30")
        assert found.X.sum() == (self.log["when"] <= "2023-01-13 15:30").sum()

    def test_a_local_midnight_names_its_day(self):
        day = pd.Timestamp("2023-01-08")
        for end in (day, day.date(), day.tz_localize("Asia/Kolkata")):
            assert counted(self.zoned, end=end).X.sum() == (
                (self.log["when"] < "2023-01-09").sum()
            )

    def test_a_zone_that_the_log_lacks_is_told_of(self):
        with pytest.warns(UserWarning, match="end has a time zone"):
            counted(self.log, end="2023-01-08 20:00+02:00")


class TestTheLastPeriod:
    @pytest.mark.parametrize("by", ["reader", None])
    @pytest.mark.parametrize(
        ("log", "freq", "end"),
        [
            (loans(57), "W", None),
            (loans(59, clocks=True), "W", None),
            (loans(8), "W", None),
            (loans(66), "M", None),
            (loans(9, clocks=True).query("when < '2023-01-10 05:00'"), "D", None),
            (loans(), "W", "2023-02-14"),
            (loans(n=12), "W", "2023-02-13"),
            (loans(9, clocks=True), "D", "2023-01-08 08:00"),
            (loans(3, clocks=True), "6h", "2023-01-03 13:00"),
        ],
    )
    def test_under_half_is_told_with_an_end_that_cures_it(self, log, freq, end, by):
        with pytest.warns(UserWarning, match="only part of the period") as seen:
            short = counted(log, freq=freq, end=end, by=by)
        (cure,) = re.findall("end='(.*)'", " ".join(str(w.message) for w in seen))
        whole = counted(log, freq=freq, end=cure, by=by)
        if by:
            assert whole.lengths.max() == short.lengths.max() - 1
        else:
            assert whole.equals(short[:-1])

    @pytest.mark.parametrize(
        ("log", "freq", "end"),
        [
            (loans(60), "W", None),
            (loans(57), "D", None),
            (loans(57), "W", "last_event"),
            (loans(), "W", "2023-02-16"),
            (loans(), "W", "2023-03-19"),
            (loans(), "2W", "2023-02-13"),
            (loans(9, clocks=True), "D", "2023-01-08 11:59:59"),
            (loans().query("when.dt.day_of_week < 2"), "W", None),
            (loans().query("when.dt.day_of_week == 0"), "W", None),
            (loans().query("when.dt.day_of_week == 0"), "W", "2023-02-13"),
            (loans(70).query("when.dt.day_of_week == 0"), "4W", None),
            (loans(300).query("when.dt.day == 1"), "M", None),
            (loans(clocks=True).query("when.dt.hour < 10"), "D", None),
        ],
    )
    def test_sound_logs_draw_no_warning(self, log, freq, end):
        counted(log, freq=freq, end=end)

    def test_sparse_logs_seldom_do(self):
        with warnings.catch_warnings(record=True) as seen:
            warnings.simplefilter("always")
            for seed in range(30):
                visits = loans(84, n=10 + seed, seed=seed)
                counted(pd.concat([visits] * 9))  # Nine books at a time.
        assert not seen


class TestStrayDates:
    @pytest.mark.parametrize("freq", ["D", "W", "M"])
    @pytest.mark.parametrize(
        "strays", [["2025-11-30"], ["2025-10-05", "2026-06-28"], ["2022-03-01"]]
    )
    def test_a_mistyped_year_in_a_long_log(self, strays, freq):
        log = loans(728, n=3000)
        log.loc[: len(strays) - 1, "when"] = pd.to_datetime(strays)
        with pytest.warns(UserWarning, match="mistyped"):
            counted(log, freq=freq)

    def test_closed_seasons_and_a_slow_fade_are_no_strays(self):
        log = loans(882, n=9000)
        counted(log[log["when"].dt.month.between(6, 8)], freq="D")
        days = np.random.default_rng(0).exponential(60, len(log)).astype(int)
        counted(log.assign(when=MONDAY + pd.to_timedelta(days, "D")), freq="D")


class TestRefunds:
    @staticmethod
    def with_fines(*fees, dtype=float):
        when = MONDAY + pd.to_timedelta(14 + np.arange(len(fees)), "D")
        fines = pd.DataFrame({"when": when, "reader": 7, "book": "fine", "fee": fees})
        log = pd.concat([loans().assign(fee=0.5), fines], ignore_index=True)
        return log.astype({"fee": dtype})

    @pytest.mark.parametrize("engine", ENGINES)
    @pytest.mark.parametrize("dtype", [np.float32, np.float64])
    def test_what_cancels_is_zero(self, engine, dtype):
        for fees in ((0.1, 0.2, -0.3), (0.3, -0.1, -0.2)):
            log = ENGINES[engine](self.with_fines(*fees, dtype=dtype))
            panel = counted(log, value="fee")
            assert panel.X[:, [panel.columns.get_loc("fine")]].nnz == 0

    def test_small_amounts_are_kept(self):
        for fees, total in (((1e-30,), 1e-30), ((1e7 + 0.01, -1e7), 0.01)):
            found = column_sums(counted(self.with_fines(*fees), value="fee"))
            assert found["fine"] == pytest.approx(total, rel=1e-6, abs=0)

    @pytest.mark.parametrize("form", [np.array, sparse.csr_array])
    def test_dated_rows_cancel_too(self, form):
        X = form([[0.3, 1], [-0.1, 0], [-0.2, 0]])
        counts, _ = aggregate_by_time(X, [MONDAY] * 3, "D")
        assert sparse.csr_array(counts).toarray().tolist() == [[0, 1]]

    def test_a_negative_total_is_named(self):
        log = self.with_fines(1, -4)
        place = "-3, for book='fine' and reader=7 in the period from 2023-01-16"
        with pytest.warns(UserWarning, match=f"{place}.*where 'fee' is negative"):
            counted(log, value="fee")
        with pytest.warns(UserWarning, match="book='fine' in the period from 2023-01"):
            counted(log, value="fee", by=None)
        with pytest.warns(UserWarning, match="column 'fee' in 2023-01-17"):
            aggregate_by_time(log[["fee"]][-2:], log["when"][-2:], "D")


def test_sparse_results_have_the_indices_that_scikit_learn_takes():
    panel = counted(loans())
    wide = sparse.csr_array((np.ones(6), (np.arange(6), np.arange(6) % 2)))
    days = pd.date_range(MONDAY, periods=6)
    results = [panel.X, *(part.X for part in split_counts(panel))]
    for X in (wide, sparse.csr_matrix(wide)):
        results += [*split_counts(X), aggregate_by_time(X, days, "2D")[0]]
    for result in results:
        assert result.indices.dtype == result.indptr.dtype == np.int32
