"""The compiled kernels, in the widest build that this machine runs."""

import importlib
import importlib.util
import os
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

INSTRUCTION_SETS = ("portable", "avx2", "avx512")
# Theta and the matrices are raised to this, so that a product of two entries is a
# normal float. It is FLOOR in src_cython/random/gamma.h.
FLOOR = 1e-18
_PADDING = 16  # items, of which a row takes a whole multiple


def supported() -> list[str]:
    """List the instruction sets that were built and can run here, narrowest first."""
    if importlib.util.find_spec("._portable", __name__) is None:
        raise ImportError(
            "skdpgds was imported from a checkout whose kernels are not built for this "
            f"Python: {Path(__file__).parents[2]}. Run `pip install -e .` there. If it "
            "is installed already, start Python in another folder."
        )
    widest = importlib.import_module("._portable", __name__).widest_supported()
    return [
        name
        for name in INSTRUCTION_SETS[: widest + 1]
        if importlib.util.find_spec(f"._{name}", __name__)
    ]


def load(name: str) -> Any:
    """Import one build, without ever running instructions the processor lacks."""
    if name not in supported():
        raise ImportError(
            f"SKDPGDS_SIMD={name!r} is not available on this machine. "
            f"Unset it, or choose from {supported()}."
        )
    return importlib.import_module(f"._{name}", __name__)


if TYPE_CHECKING:
    from . import _portable as core
else:
    core = load(os.environ.get("SKDPGDS_SIMD", "").lower() or supported()[-1])
padded = core.padded


def instruction_set() -> str:
    """Name the build in use."""
    return core.__name__.rpartition("._")[2]


def stride_of(width: Any) -> Any:
    """Return the number of items that a padded row takes."""
    return (width + _PADDING - 1) // _PADDING * _PADDING


def pad(matrix: np.ndarray) -> np.ndarray:
    """Return a padded copy in single precision."""
    out = padded(*matrix.shape)
    out[...] = matrix
    return out


def new_key(rng: np.random.Generator) -> int:
    """Draw the key of a kernel's random streams."""
    return int(rng.bit_generator.random_raw())
