"""List the benchmarks, or run one: python benchmarks [NAME [ARGUMENT ...]]."""

import ast
import subprocess
import sys
from pathlib import Path


def benchmarks() -> dict[str, str]:
    """Return the first line of each script that has a `main`."""
    found = {}
    for path in sorted(Path(__file__).parent.glob("[a-z]*.py")):
        module = ast.parse(path.read_text())
        if any(getattr(node, "name", None) == "main" for node in module.body):
            found[path.stem] = ast.get_docstring(module).splitlines()[0]
    return found


if __name__ == "__main__":
    known, (name, *arguments) = benchmarks(), sys.argv[1:] or ["--help"]
    if name in known:
        script = Path(__file__).with_name(f"{name}.py")
        sys.exit(subprocess.call([sys.executable, script, *arguments]))
    print(__doc__, *(f"{key:12} {line}" for key, line in known.items()), sep="\n")
    sys.exit(name not in ("-h", "--help"))
