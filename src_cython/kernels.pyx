"""The compiled core. setup.py builds this module once for each instruction set.

Kernels write to arrays that the caller owns, check every shape and stride on
entry, and then run without the GIL. Matrices are in the paper's orientation
(a factor is a column) and padded: see arrays.pxi. Shapes are written with
T steps, V features and K factors.
"""

cimport numpy as cnp
from libc.math cimport exp, expm1, floor, lgamma, log, log1p, sqrt, sqrtf
from libc.stdint cimport int32_t, int64_t, uint64_t
from libc.string cimport memcpy, memset

from primitives cimport *

import numpy as np

cnp.import_array()

include "arrays.pxi"
include "threads/team.pxi"
include "random/gamma.pxi"
include "random/crt.pxi"
include "random/batches.pxi"
include "random/urn.pxi"
include "sweep/links.pxi"
include "sweep/line.pxi"
include "sweep/allocate.pxi"
include "sweep/exposure.pxi"
include "sweep/layers.pxi"
include "sweep/backward.pxi"
include "sweep/scale.pxi"
include "sweep/strengths.pxi"
include "random/dirichlet.pxi"
include "sweep/forward.pxi"
include "filter/expect.pxi"
include "filter/filter.pxi"
include "vector/project.pxi"
include "forecast/running.pxi"
include "forecast/network.pxi"
include "forecast/candidates.pxi"


def widest_supported():
    """Return 2 if this machine runs AVX-512, 1 if it runs AVX2, and otherwise 0."""
    return processor_level()
