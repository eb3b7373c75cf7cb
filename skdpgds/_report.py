"""The facts that a bug report needs."""

import platform
from importlib import metadata

from . import _kernels
from ._kernels.threads import allowed_threads
from ._version import __version__

_LIBRARIES = (
    "numpy",
    "scipy",
    "scikit-learn",
    "joblib",
    "pandas",
    "polars",
    "matplotlib",
)


def show_versions() -> None:
    """Print versions, the vector instruction set in use, and the thread count."""
    facts = {
        "skdpgds": __version__,
        "python": platform.python_version(),
        "platform": platform.platform(),
    }
    for library in _LIBRARIES:
        try:
            facts[library] = metadata.version(library)
        except metadata.PackageNotFoundError:
            facts[library] = "not installed"
    available = ", ".join(_kernels.supported())
    facts["instruction set"] = f"{_kernels.instruction_set()} (available: {available})"
    facts["threads"] = str(allowed_threads())
    for name, value in facts.items():
        print(f"{name:>15}: {value}")
