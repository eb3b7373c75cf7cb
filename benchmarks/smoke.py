"""Run every benchmark once on tiny made-up data, to see that it still works."""

import argparse
import os
import signal
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import made_up_data
from scripts import FOLDER, find_scripts

# The arguments that make each script small. A script runs in a temporary folder, where
# "data" holds the made-up sets.
ARGUMENTS = {
    "ablation": "data pasta_sales --sweeps 10",
    "anomalies": "data pasta_sales --figure figure.png",
    "balls": "--lengths 3 4 --sweeps 2 --figure figure.png",
    "bands": "--seeds 1 --sweeps 8",
    "bursts": "data SOTU",
    "cluster": "--sequences 40 --sweeps 4 --seeds 0",
    "depth": "data motor_cortex echoes hospital",
    "events": "--files 2 --events-per-file 1000",
    "exposure": "data pasta_sales chicago_crime",
    "features": "data motor_cortex smart_home --seeds 1",
    "forecasting": "data pasta_sales flu_bybw --figure figure.png",
    "imputing": "data pasta_sales --figure figure.png",
    "in_time": "data --panels retail",
    "lead_lag": "--sweeps 4",
    "limits": "--shrink 10000",
    "long_series": "--steps 200 --sweeps 2 --sgmcmc-steps 2 --timed-steps 2",
    "mixing": "data",
    "panel_features": "data --panels journey --figure figure.png",
    "panel_speed": "data --panels journey --shrink 1000 --sweeps 4",
    "panels": "data --panels journey --figure figure.png",
    "peers": "data SOTU --limit 0 --figure figure.png",
    "published": "data --sets dc_dnntsp tafeng_reality --seeds 2",
    "solvers": "data --iterations 4",
    "speed": "data --rounds 1",
    "stopping": "data pasta_sales",
    "top_m": "data --sweeps 4 --splits 2 --figure figure.png",
    "topics": "data --seeds 1 --sweeps 2 --shrink 400",
}


def run_script(name: str, folder: Path, timeout: float) -> str | None:
    """Run one script in a folder. Return what went wrong, or None if it passed."""
    if name not in ARGUMENTS:
        return f"{name}.py has no smoke run. Add one to ARGUMENTS in smoke.py."
    # These keep bytecode out of the repository, and let no temporary file stay behind.
    environment = os.environ | {"PYTHONDONTWRITEBYTECODE": "1", "TMPDIR": str(folder)}
    log_path = folder / f"{name}.log"
    with log_path.open("w") as log:
        process = subprocess.Popen(
            [sys.executable, FOLDER / f"{name}.py", *ARGUMENTS[name].split()],
            cwd=folder,
            env=environment,
            stdout=log,
            stderr=subprocess.STDOUT,
            start_new_session=True,
        )
    try:
        status = process.wait(timeout)
    except subprocess.TimeoutExpired:
        return f"{log_path.read_text()}{name}.py did not end in {timeout:g} seconds."
    finally:
        if process.poll() is None:
            # The script leads a process group, so that its workers end with it.
            os.killpg(process.pid, signal.SIGKILL)
            process.wait()
    if status != 0:
        return f"{log_path.read_text()}{name}.py exited with status {status}."
    return None


def main() -> None:
    """Print a line for each script, and exit with an error if any failed."""
    # With the names in ARGUMENTS, an entry that has outlived its script fails too.
    every_name = sorted({*find_scripts(), *ARGUMENTS} - {Path(__file__).stem})
    command = argparse.ArgumentParser(description=__doc__)
    command.add_argument("names", nargs="*", default=every_name, help="some scripts")
    command.add_argument("--timeout", type=float, default=300, help="seconds for each")
    asked = command.parse_args()

    n_failed = 0
    with tempfile.TemporaryDirectory() as folder_name:
        folder = Path(folder_name)
        (folder / "data").mkdir()
        made_up_data.write_all(folder / "data")
        for name in asked.names:
            start = time.perf_counter()
            failure = run_script(name, folder, asked.timeout)
            seconds = time.perf_counter() - start
            verdict = "FAILED" if failure else "ok"
            print(f"{name:12} {verdict:6} {seconds:5.1f} s", flush=True)
            if failure:
                n_failed += 1
                print(failure, flush=True)
    print(f"{len(asked.names) - n_failed} passed, {n_failed} failed")
    sys.exit(1 if n_failed else 0)


if __name__ == "__main__":
    main()
