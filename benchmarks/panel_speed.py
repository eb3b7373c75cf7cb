"""Panels: ranking beside NumPy, threads, logs, growth, and a million sequences."""

import ctypes
import resource
import tempfile
import time
from argparse import Namespace
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import polars as pl
from common import interleaved, isolated, memory, parser, print_table, ratio, timed
from panel_peers import M, cut, load, recall, split
from panels import NEXT
from threadpoolctl import threadpool_limits

from skdpgds import DPGDSRegressor, DPGDSTransformer, Panel
from skdpgds.metrics import make_top_m_scorer
from skdpgds.preprocessing import count_events

CAP = 8 * 10**9


def simulated_log(n_sequences: int, n_columns: int) -> pl.DataFrame:
    """Return about 15 events for each customer, in the last two to six weeks."""
    rng = np.random.default_rng(0)
    who = np.repeat(np.arange(n_sequences), 1 + rng.poisson(14, n_sequences))
    # A customer mostly keeps to one of 40 tastes, each with its own popular items.
    taste = (
        np.where(rng.random(len(who)) < 0.8, who, rng.integers(40, size=len(who))) % 40
    )
    item = taste + 40 * (n_columns // 40 * rng.random(len(who)) ** 3).astype(int)
    days = rng.integers(7 * (2 + who % 5))
    when = np.datetime64("2025-06-29", "us") - days.astype("timedelta64[D]")
    return pl.DataFrame({"who": who, "when": when, "item": item})


def counted(log: Any) -> Panel:
    """Count a log by customer and week."""
    return count_events(log, "when", "item", by="who", freq="W")


def cost(action: Callable[[], Any]) -> tuple[Any, float, float, float]:
    """Return a call's result, its seconds, and the GB before it and at its peak."""
    ctypes.CDLL(None).malloc_trim(0)
    Path("/proc/self/clear_refs").write_text("5")
    before, start = memory("VmRSS"), time.perf_counter()
    return action(), time.perf_counter() - start, before / 1e9, memory() / 1e9


def numpy_top(model: DPGDSRegressor, n_rows: int) -> None:
    """Multiply and partition as much, in single precision and in blocks."""
    right = model.components_.astype(np.float32)
    left = np.random.default_rng(0).random((n_rows, len(right)), np.float32)
    for block in np.array_split(left, n_rows * right.shape[1] // 2**22 + 1):
        np.argpartition(block @ right, -M, axis=1)


def ranking(asked: Namespace) -> None:
    """Time top_m, the scorer and threads on the real panels."""
    rows, scorer = [], make_top_m_scorer("recall", m=M)
    for name in asked.panels:
        train, test = split(load(asked.data, name)[0])
        past = cut(test)[0]
        models = [
            DPGDSRegressor(max_iter=asked.sweeps, n_threads=n_threads, random_state=0)
            for n_threads in (1, 2)
        ]
        fits = [timed(each.fit, train) for each in models]
        features = DPGDSTransformer(max_iter=4).fit(test)
        times = interleaved(
            {
                "numpy": partial(numpy_top, models[0], len(past)),
                "top": partial(models[0].top_m, past),
                "top 2": partial(models[1].top_m, past),
                "scorer": partial(scorer, models[0], test),
                **{
                    f"features {n}": lambda n=n, f=features, p=past: f.set_params(
                        n_threads=n
                    ).transform(p)
                    for n in (1, 2)
                },
            },
            5,
        )
        assert models[0].top_m(past).equals(models[1].top_m(past))
        per_row = len(past) / (test.X.shape[0] - len(test))
        found = fits[0], np.median(times["top"]), ratio(times, "top", "numpy")
        found += ratio(times, "scorer", "top") * per_row, fits[0] / fits[1]
        found += ratio(times, "features 1", "features 2"), ratio(times, "top", "top 2")
        rows.append([name, *(f"{each:.2f}" for each in found)])
    header = (
        "fit, s",
        "top_m, s",
        "over NumPy",
        "scorer over top_m",
        "2 threads: fit",
        "transform",
        "top_m",
    )
    print_table("Real panels", ("panel", *header), rows)


def wide(asked: Namespace) -> None:
    """Rank for 100,000 sequences by 30,000 columns."""
    panel = counted(simulated_log(100_000 // asked.shrink, 30_000))
    train = panel[: 20_000 // asked.shrink]
    model = DPGDSRegressor(max_iter=10, n_threads=1, random_state=0).fit(train)
    _, seconds, before, peak = cost(partial(model.top_m, panel))
    theirs = timed(numpy_top, model, len(panel))
    two = timed(model.set_params(n_threads=2).top_m, panel)
    print(
        f"{panel}: top_m takes {seconds:.1f} s, {seconds / theirs:.2f} of NumPy's time,"
    )
    print(f"and {peak - before:.2f} GB. Two threads gain {seconds / two:.2f} times.\n")


def logs(asked: Namespace) -> None:
    """Count five million events in each engine, beside its own group-by."""
    import dask.dataframe as dd
    import duckdb

    with tempfile.TemporaryDirectory() as folder:
        file = f"{folder}/log.parquet"
        simulated_log(330_000 // asked.shrink, 2000).write_parquet(file)
        frame, week = (
            pl.read_parquet(file).to_pandas(),
            pl.col("when").dt.truncate("1w"),
        )

        def grouped(table: Any) -> Any:
            return table.groupby(["who", table["when"].dt.floor("7D"), "item"]).size()

        engines = {
            "pandas": (frame, grouped),
            "Polars": (
                pl.scan_parquet(file),
                lambda t: (
                    t.group_by("who", week, "item").len().collect(engine="streaming")
                ),
            ),
            "DuckDB": (
                duckdb.read_parquet(file),
                lambda t: t.aggregate(
                    "who, date_trunc('week', \"when\"), item, count(*)"
                ).df(),
            ),
            "Dask": (dd.read_parquet(file), lambda t: grouped(t).compute()),
        }
        rows = []
        for name, (table, own) in engines.items():
            times = interleaved(
                {"ours": partial(counted, table), "own": partial(own, table)}, 3
            )
            rows.append(
                [
                    name,
                    f"{np.median(times['ours']):.1f}",
                    f"{ratio(times, 'ours', 'own'):.2f}",
                ]
            )
    print_table("count_events(by=)", ("engine", "seconds", "over its group-by"), rows)


def growth(asked: Namespace) -> None:
    """Fit tafeng, and ten copies of its sequences."""
    train, test = split(load(asked.data, "tafeng")[0])
    (past, truth), rows = cut(test), []
    for solver, copies in (("gibbs", 1), ("sgmcmc", 1), ("sgmcmc", 10)):
        model = DPGDSRegressor(
            solver=solver, max_iter=asked.sweeps, n_threads=1, random_state=0
        )
        seconds = timed(model.fit, train[np.tile(np.arange(len(train)), copies)])
        named = model.top_m(past, M)["feature"].to_numpy().reshape(-1, M)
        # Copies are no new sequences to hold out, so only their time means anything.
        rows.append(
            [
                solver,
                copies,
                f"{seconds:.1f}",
                f"{recall(named, truth):.4f}" * (copies == 1),
            ]
        )
    print_table("tafeng", ("solver", "copies", "seconds", "recall"), rows)


def stages(file: str, n_iter: int) -> dict[str, str]:
    """Go from a log on disk to forecasts and features, under the cap."""
    resource.setrlimit(resource.RLIMIT_DATA, (CAP, CAP))
    found = {}

    def stage(name: str, action: Callable[..., Any], *arguments: Any) -> Any:
        result, seconds, _, peak = cost(partial(action, *arguments))
        found[name] = f"{seconds:.0f} s, {peak:.1f} GB"
        return result

    panel = stage("count_events", counted, pl.scan_parquet(file))
    model = stage(
        "the regressor's fit",
        DPGDSRegressor(solver="sgmcmc", max_iter=n_iter, random_state=0).fit,
        panel,
    )
    stage("top_m", model.top_m, panel)
    stage("forecast_activity", model.forecast_activity, 4, panel)
    del model
    model = stage(
        "the transformer's fit",
        DPGDSTransformer(solver="sgmcmc", max_iter=n_iter, random_state=0).fit,
        panel,
    )
    stage("transform", model.transform, panel)
    return found | {"rows": f"{panel.X.shape[0]:,}"}


def million(asked: Namespace) -> None:
    """Run every stage on a million sequences by 2,000 columns, and on a tenth."""
    found = {}
    for n_sequences in (100_000 // asked.shrink, 1_000_000 // asked.shrink):
        with tempfile.TemporaryDirectory() as folder:
            file = f"{folder}/log.parquet"
            simulated_log(n_sequences, 2000).write_parquet(file)
            found[f"{n_sequences:,} sequences"] = isolated(stages, file, asked.sweeps)[
                0
            ]
    rows = [
        [name, *(each[name] for each in found.values())]
        for name in [*found.values()][-1]
    ]
    print_table("Time, and the process's peak", ("stage", *found), rows)


def main() -> None:
    """Run some parts, or all."""
    parts = {each.__name__: each for each in (ranking, wide, logs, growth, million)}
    command = parser(__doc__)
    command.add_argument("--only", nargs="+", choices=parts, default=[*parts])
    command.add_argument("--panels", nargs="+", default=NEXT, help="for ranking")
    command.add_argument(
        "--shrink",
        type=int,
        default=1,
        help="divides the number of simulated sequences",
    )
    command.add_argument("--sweeps", type=int, default=1000, help="of a fit, at most")
    asked = command.parse_args()
    with threadpool_limits(1, "blas"):
        for name in asked.only:
            parts[name](asked)


if __name__ == "__main__":
    main()
