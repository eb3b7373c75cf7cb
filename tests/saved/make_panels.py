"""Save a Panel of each kind. Run once for each new format, under each major pandas.

The files of a released format are never replaced. Format 0 is that of 956e57a, which
wrote no version.
"""

import datetime
import decimal
import pickle
import uuid
from pathlib import Path

import numpy as np
import pandas as pd
import polars as pl
from scipy import sparse

from skdpgds import Panel, _panel
from skdpgds.preprocessing import count_events

COUNTS = np.arange(18, dtype=np.int64).reshape(6, 3) % 5
SEQUENCE = np.array([1, 0, 1, 0, 1, 0], np.int64)
STEP = np.array([2, 0, 0, 1, 1, 2])
DAYS = pd.date_range("2022-03-26", periods=3, unit="us")  # The clocks change.
TIMES = {
    "steps": np.arange(3, dtype=np.int64),
    "days": DAYS,
    "zoned": DAYS.tz_localize("Europe/Lisbon"),
    "offset": DAYS.tz_localize(datetime.timezone(datetime.timedelta(hours=5.5))),
    "months": pd.period_range("2022-03", periods=3, freq="M"),
    "spans": DAYS - DAYS[0],
}
IDS = {
    "text": ["oak", "elm"],
    "bytes": [b"\xff\x00", b"\xfe\x01"],
    "pairs": [("oak", DAYS[0]), ("elm", DAYS[1])],
    "stamps": list(TIMES["zoned"][:2]),
    "mixed": [pd.Period("2022-03"), decimal.Decimal("1.50")],
    "uuids": [uuid.UUID(int=7), uuid.UUID(int=8)],
}
COLUMNS = {
    "numbers": pd.Index([30, 10, 20], name="code"),
    "levels": pd.MultiIndex.from_product([["tree"], DAYS]),
    "objects": pd.Index([DAYS[0], "rest", pd.Interval(0, 5)]),
}
COVARIATES = {
    "price": np.linspace(1, 2, 6),
    "soil": [*"cbacba"],
    "open": [True, False] * 3,
}


def panels():
    made = {}
    for name, times in TIMES.items():
        made[f"times_{name}"] = Panel(COUNTS, SEQUENCE, times=times[STEP])
    for name, ids in IDS.items():
        made[f"ids_{name}"] = Panel(COUNTS, pd.Series(ids, dtype=object)[SEQUENCE])
    for name, columns in COLUMNS.items():
        made[f"columns_{name}"] = Panel(pd.DataFrame(COUNTS, columns=columns), SEQUENCE)

    soils = pd.CategoricalDtype([*"bcad"], ordered=True)
    frame = pd.DataFrame(COVARIATES).astype({"soil": soils})
    frame["staff"] = pd.array(range(6), dtype="Int16")
    frame["crew"] = pd.Series([*"xyxyxy"], dtype=object)
    hours = pd.Series(np.arange(1.0, 7), name="hours")
    made["pandas"] = Panel(COUNTS, SEQUENCE, exposure=hours, covariates=frame)
    made["polars"] = Panel(
        pl.DataFrame(COUNTS, schema=[*"uvw"]),
        pl.Series(["oak", "elm"], dtype=pl.Categorical).gather(SEQUENCE),
        times=pl.Series(DAYS.date.tolist()).gather(STEP),
    )
    made["sparse"] = Panel(
        sparse.csr_array(COUNTS > 1),
        SEQUENCE,
        exposure=np.ones((6, 3)),
        covariates=np.arange(18.0).reshape(6, 3, 1),
    )
    log = pd.DataFrame({"day": DAYS[STEP], "plot": SEQUENCE, "tree": [*"uvuvvu"]})
    made["log"] = count_events(log, "day", "tree", by="plot", freq="D")
    made["snapshots"] = count_events(
        log, "day", "tree", by="plot", freq="D", end="last_event"
    ).snapshots([(1, DAYS[1]), (1, DAYS[2])])
    made["selection"] = Panel.from_sequences(COUNTS.reshape(3, 2, 3))[[2, 0]]
    return made


if __name__ == "__main__":
    version = getattr(_panel, "FORMAT_VERSION", 0)
    major = pd.__version__.partition(".")[0]
    folder = Path(__file__).parent / "panels" / f"format_{version}_pandas_{major}"
    folder.mkdir(parents=True)
    for name, panel in panels().items():
        (folder / f"{name}.pickle").write_bytes(pickle.dumps(panel, protocol=4))
