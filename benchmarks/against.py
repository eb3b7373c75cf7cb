"""Time sweeps and whole fits against another installed version, in turns.

Install that version with `pip install --no-deps --target FOLDER CLONE`.
"""

import inspect
import json
import os
import subprocess
import sys
from functools import cache, partial
from pathlib import Path
from typing import Any

import numpy as np
from common import ICEWS, PAPER_LAYERS, Sweeps, interleaved, parser, print_table, ratio
from series import Case

from skdpgds import _kernels

LARGE = "hangzhou_metro", "auckland_pedestrians", "hospital", "babynames"
DEFAULT_LAYERS = (32, 16, 8)
N_SWEEPS = 10  # in one timed call


@cache
def chain(folder: str, name: str, widths: tuple[int, ...]) -> Sweeps:
    """Burn a chain in, once."""
    return Sweeps(Case.read(Path(folder), name).values, widths=widths)


def sweep(folder: str, name: str, widths: list[int], build: str) -> None:
    """Run some sweeps on one thread."""
    chain(folder, name, tuple(widths)).run(N_SWEEPS, core=_kernels.load(build))


def fit(folder: str, name: str) -> None:
    """Fit the default regressor on one thread, with all that its version can use."""
    case = Case.read(Path(folder), name)
    model = case.regressor(n_threads=1)
    known = inspect.signature(model.fit).parameters
    model.fit(**{k: v for k, v in case.rows(0, case.split).items() if k in known})


class Version:
    """A process that has imported one version, and runs what it is told."""

    def __init__(self, folder: Path | None) -> None:
        environment = os.environ | ({"PYTHONPATH": str(folder)} if folder else {})
        self.process = subprocess.Popen(
            [sys.executable, __file__, "--serve"],
            env=environment,
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            text=True,
        )

    def run(self, *task: Any) -> None:
        """Wait for a task to end."""
        print(json.dumps(task), file=self.process.stdin, flush=True)
        if not self.process.stdout.readline():
            raise RuntimeError(f"{task} failed.")


def compare(versions: dict[str, Version], n_rounds: int, *task: Any) -> np.ndarray:
    """Return the seconds of the other version and of this one, and their ratio."""
    actions = {name: partial(each.run, *task) for name, each in versions.items()}
    if task[0] == "sweep":
        interleaved(actions, 1)
    times = interleaved(actions, n_rounds)
    return np.array([*map(np.median, times.values()), ratio(times, "other", "this")])


def main() -> None:
    """Print the table of sweeps, and that of fits."""
    command = parser(__doc__)
    command.add_argument("other", type=Path, help="the folder of the other version")
    command.add_argument("--only", choices=["sweeps", "fits"])
    command.add_argument("--rounds", type=int, default=9)
    arguments, rows = command.parse_args(), []
    versions, data = (
        {"other": Version(arguments.other), "this": Version(None)},
        str(arguments.data),
    )
    if arguments.only != "fits":
        tasks = [
            (name, DEFAULT_LAYERS) for name in (*LARGE, "pasta_sales", ICEWS, "SOTU")
        ]
        for name, widths in tasks + [
            (name, PAPER_LAYERS) for name in (ICEWS, "SOTU", "NIPS")
        ]:
            row = [name, "-".join(map(str, widths))]
            for build in _kernels.supported():
                _, own, gain = compare(
                    versions, arguments.rounds, "sweep", data, name, widths, build
                )
                row.append(f"{gain:.2f} ({1e3 * own / N_SWEEPS:.1f} ms)")
            rows.append(row)
        print_table(
            "A sweep: times faster", ("data", "layers", *_kernels.supported()), rows
        )
    if arguments.only != "sweeps":
        rows = [
            (name, *compare(versions, 1, "fit", data, name).round(2))
            for name in (*LARGE, "pasta_sales", ICEWS, "SOTU")
        ]
        print_table("A fit", ("data", "other, s", "this, s", "times faster"), rows)


if __name__ == "__main__" and sys.argv[1:] == ["--serve"]:
    for line in sys.stdin:
        action, *details = json.loads(line)
        {"sweep": sweep, "fit": fit}[action](*details)
        print(flush=True)
elif __name__ == "__main__":
    main()
