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
from common import (
    ICEWS,
    PAPER_LAYERS,
    Sweeps,
    draw_dots,
    interleaved,
    parser,
    print_table,
    ratio,
)
from series import Case

from skdpgds import _kernels

LARGE = "hangzhou_metro", "auckland_pedestrians", "hospital", "babynames"
FITTED = *LARGE, "pasta_sales", ICEWS, "SOTU"
DEFAULT_LAYERS = (32, 16, 8)
N_SWEEPS = 10  # in one timed call


@cache
def chain(folder: str, name: str, widths: tuple[int, ...]) -> Sweeps:
    """Burn a chain in, once."""
    return Sweeps(Case.read(Path(folder), name).values, 150, widths)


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
    command = parser(__doc__, figure=True)
    command.add_argument("other", type=Path, help="the folder of the other version")
    command.add_argument("--only", choices=["sweeps", "fits"])
    command.add_argument("--rounds", type=int, default=9)
    arguments, gains = command.parse_args(), {}
    versions = {"other": Version(arguments.other), "this": Version(None)}
    data, builds = str(arguments.data), _kernels.supported()
    if arguments.only != "fits":
        tasks, rows = [(name, DEFAULT_LAYERS) for name in FITTED], []
        for name, widths in tasks + [
            (n, PAPER_LAYERS) for n in (ICEWS, "SOTU", "NIPS")
        ]:
            rows.append([name, "-".join(map(str, widths))])
            for build in builds:
                task = "sweep", data, name, widths, build
                _, own, gain = compare(versions, arguments.rounds, *task)
                rows[-1].append(f"{gain:.2f} ({1e3 * own / N_SWEEPS:.1f} ms)")
            gains.setdefault("a sweep", []).append(gain)
        print_table("A sweep: times faster", ("data", "layers", *builds), rows)
    if arguments.only != "sweeps":
        found = [compare(versions, 1, "fit", data, name) for name in FITTED]
        gains["a whole fit"] = [each[2] for each in found]
        rows = [(n, *each.round(2)) for n, each in zip(FITTED, found, strict=True)]
        print_table("A fit", ("data", "other, s", "this, s", "times faster"), rows)
    gains = {name: each[: len(FITTED)] for name, each in gains.items()}
    draw_dots(arguments.figure, FITTED, {f"times faster, with {builds[-1]}": gains})


if __name__ == "__main__" and sys.argv[1:] == ["--serve"]:
    for line in sys.stdin:
        action, *details = json.loads(line)
        {"sweep": sweep, "fit": fit}[action](*details)
        print(flush=True)
elif __name__ == "__main__":
    main()
