"""Time default fits and sweeps against another installed version, in turns.

Install that version with `pip install --no-deps --target FOLDER CLONE`.
"""

import json
import os
import subprocess
import sys
from pathlib import Path

import numpy as np
from common import ICEWS, print_table
from labelled import LABELLED
from series import command_line

LARGE = "hangzhou_metro", "auckland_pedestrians", "hospital", "babynames"
SETS = *LARGE, ICEWS, "SOTU", "pasta_sales", *LABELLED


class Version:
    """A process that has imported one version, and runs the tasks of timed_tasks.py."""

    def __init__(self, folder: Path | None) -> None:
        self.process = subprocess.Popen(
            [sys.executable, Path(__file__).with_name("timed_tasks.py")],
            env=os.environ | ({"PYTHONPATH": str(folder)} if folder else {}),
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            text=True,
        )

    def run(self, *task: object) -> list[float]:
        """Return a task's seconds and its score."""
        print(json.dumps(task), file=self.process.stdin, flush=True)
        return json.loads(self.process.stdout.readline())


def main() -> None:
    """Print one table."""
    command = command_line(__doc__, SETS)
    command.add_argument("--other", type=Path, required=True, help="its folder")
    command.add_argument(
        "--task", choices=["transformer", "regressor", "sweep"], default="transformer"
    )
    command.add_argument("--threads", type=int, default=1)
    command.add_argument("--seeds", type=int, default=3)
    asked, rows = command.parse_args(), []
    versions = Version(asked.other), Version(None)
    for name in asked.names:
        task = asked.task, str(asked.data), name, asked.threads
        found = [[each.run(*task, s) for each in versions] for s in range(asked.seeds)]
        seconds, scores = np.transpose(found)
        rows.append(
            [
                name,
                *(f"{each:.3g}" for each in seconds.mean(axis=1)),
                f"{np.median(seconds[0] / seconds[1]):.2f}",
                *(f"{each:.5g}" for each in scores.mean(axis=1)),
            ]
        )
        print(*rows[-1], file=sys.stderr)
    header = (
        "data",
        "other, s",
        "this, s",
        "times faster",
        "other's score",
        "this score",
    )
    print_table(f"{asked.task}, on {asked.threads} threads", header, rows)


if __name__ == "__main__":
    main()
