"""List the benchmarks, or run one: python benchmarks [NAME [ARGUMENT ...]]."""

import subprocess
import sys

from scripts import FOLDER, find_scripts

if __name__ == "__main__":
    summaries = find_scripts()
    name, *arguments = sys.argv[1:] or ["--help"]
    if name in summaries:
        sys.exit(subprocess.call([sys.executable, FOLDER / f"{name}.py", *arguments]))
    print(__doc__)
    for script, summary in summaries.items():
        print(f"{script:12} {summary}")
    sys.exit(name not in ("-h", "--help"))
