"""Print an extra's requirements, one per line. With --oldest, pin the lower bounds."""

import sys
import tomllib
from pathlib import Path

project = tomllib.loads(Path("pyproject.toml").read_text())["project"]


def requirements(extra: str) -> list[str]:
    """List an extra's packages, following its references to other extras."""
    found = []
    for line in project["optional-dependencies"][extra]:
        name, _, others = line.removesuffix("]").partition("[")
        if name == project["name"]:
            found += [
                each for other in others.split(",") for each in requirements(other)
            ]
        else:
            found.append(line)
    return found


lines = project["dependencies"] + requirements(sys.argv[1])
if "--oldest" in sys.argv:
    # The one without a bound is a plugin that only recent narwhals needs.
    lines = [line.replace(">=", "==") + ".*" for line in lines if ">=" in line]
print("\n".join(lines))
