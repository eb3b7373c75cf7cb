# An exposure that differs between columns, and the phantom counts that even it out.
#
# Cell (t, v) has the exposure rows[t] * table[patterns[t], v], or zero if it is one of
# the row's holes. A factor's conditional is conjugate only if all that it covers is
# exposed alike. So counts are drawn for the exposure that is lacking, up to the largest
# there is. Only their sums are needed, so no cell is ever visited for them.


cdef struct Exposure:
    int64_t n_steps
    int64_t n_features
    int64_t n_patterns
    double* rows
    int64_t* patterns
    float* table  # (patterns, V)
    float* table_by_column
    bint flat  # the table is one row of ones
    int64_t* hole_starts
    int32_t* holes
    int32_t* numbers  # 0, 1, 2, ...


cdef Exposure exposure_of(source, int64_t n_features, Arena arena) except *:
    """Read an Uneven of _input/exposure.py. Its indices are trusted to be in range."""
    cdef Exposure e
    cdef int64_t i
    e.n_steps, e.n_features = len(source.rows), n_features
    e.n_patterns, e.flat = len(source.table), source.flat
    e.rows = double_vector(source.rows, e.n_steps)
    e.patterns = integer_vector(source.patterns, e.n_steps)
    e.table = <float*> checked(
        source.table, cnp.NPY_FLOAT32, e.n_patterns, n_features, n_features
    )
    e.table_by_column = <float*> checked(
        source.table_by_column, cnp.NPY_FLOAT32, n_features, e.n_patterns, e.n_patterns
    )
    e.hole_starts = integer_vector(source.hole_starts, e.n_steps + 1)
    e.holes = <int32_t*> checked(
        source.holes, cnp.NPY_INT32, e.hole_starts[e.n_steps], -1, 1
    )
    e.numbers = arena.indices(max(n_features, e.n_patterns))
    for i in range(max(n_features, e.n_patterns)):
        e.numbers[i] = i
    return e


cdef void find_coverage(
    Exposure* e, const float* loadings, int width, float* by_pattern, float* out
) noexcept nogil:
    """Write each row's exposure summed over each factor's columns, without `rows`."""
    cdef int k, stride = stride_of(width)
    cdef int64_t t, pattern, hole, v
    cdef float weight
    for pattern in range(e.n_patterns):
        if e.flat:
            for k in range(width):
                by_pattern[k] = 1
        else:
            add_rows(
                loadings, stride, e.numbers, e.n_features,
                e.table + pattern * e.n_features, width, by_pattern + pattern * stride,
            )
    for t in range(e.n_steps):
        memcpy(out, by_pattern + e.patterns[t] * stride, stride * sizeof(float))
        for hole in range(e.hole_starts[t], e.hole_starts[t + 1]):
            v = e.holes[hole]
            weight = e.table[e.patterns[t] * e.n_features + v]
            for k in range(stride):
                out[k] = max(out[k] - weight * loadings[v * stride + k], <float> 0)
        out += stride


def cover(exposure, loadings, out, Team team):
    """Write to `out` (T, K) the rate at which a unit of each factor yields counts."""
    cdef Arena arena = team.arena.reset()
    cdef int width = loadings.shape[1]
    cdef Exposure e = exposure_of(exposure, len(loadings), arena)
    find_coverage(
        &e, floats(loadings, e.n_features, width), width,
        arena.floats(e.n_patterns * stride_of(width)), floats(out, e.n_steps, width),
    )
    out *= exposure.rows[:, None]


def top_up_theta(exposure, scales, layer, tally, uint64_t key, Team team):
    """Add phantoms to `tally.counts` (T, K), given the rows' `scales` (T,).

    Returns by how much more each row's theta is now exposed than `scales` says.
    """
    cdef Arena arena = team.arena.reset()
    cdef int k, width = layer.theta.shape[1], stride = stride_of(width)
    cdef Exposure e = exposure_of(exposure, len(layer.loadings), arena)
    cdef float* theta = floats(layer.theta, e.n_steps, width)
    cdef float* loadings = floats(layer.loadings, e.n_features, width)
    cdef int64_t* counts = integers(tally.counts, e.n_steps, width)
    cdef double* row_scales = double_vector(scales, e.n_steps)
    cdef float* by_pattern = arena.floats(e.n_patterns * stride)
    cdef float* rates = arena.floats(e.n_steps * stride)
    result = np.empty(e.n_steps)
    cdef double* largest = double_vector(result, e.n_steps)
    cdef float* row
    cdef float top, scale
    cdef int64_t t
    cdef Stream stream
    with nogil:
        find_coverage(&e, loadings, width, by_pattern, rates)
        for t in range(e.n_steps):
            row, scale = rates + t * stride, row_scales[t]
            largest[t] = top = row_max(row, width)
            for k in range(stride):
                row[k] = scale * (top - row[k]) * theta[t * stride + k]
        open_stream(&stream, key, 0)
        add_poissons(&stream, rates, e.n_steps * stride, counts)
    return result


cdef void find_exposed_theta(
    Exposure* e, const double* scales, const float* theta, int width, double* sums,
    float* by_pattern, float* out,
) noexcept nogil:
    """Write each column's exposure times theta, summed over the rows: (V, K).

    Under a flat table, the part that all columns share is left out.
    """
    cdef int k, stride = stride_of(width)
    cdef int64_t t, i, v
    cdef float weight
    if not e.flat:
        for t in range(e.n_steps):
            for k in range(stride):
                sums[e.patterns[t] * stride + k] += scales[t] * theta[t * stride + k]
        for i in range(e.n_patterns * stride):
            by_pattern[i] = sums[i]
        for v in range(e.n_features):
            add_rows(
                by_pattern, stride, e.numbers, e.n_patterns,
                e.table_by_column + v * e.n_patterns, width, out + v * stride,
            )
    for t in range(e.n_steps):
        for i in range(e.hole_starts[t], e.hole_starts[t + 1]):
            v = e.holes[i]
            weight = scales[t] * e.table[e.patterns[t] * e.n_features + v]
            for k in range(stride):
                out[v * stride + k] -= weight * theta[t * stride + k]


def expose_theta(exposure, scales, theta, out, Team team):
    """Write to `out` (V, K) the rate at which a unit of each loading yields counts."""
    cdef Arena arena = team.arena.reset()
    cdef int width = theta.shape[1], stride = stride_of(width)
    cdef Exposure e = exposure_of(exposure, len(out), arena)
    out[...] = (theta * scales[:, None]).sum(axis=0) if e.flat else 0
    find_exposed_theta(
        &e, double_vector(scales, e.n_steps), floats(theta, e.n_steps, width), width,
        <double*> arena.zeroed(e.n_patterns * stride * sizeof(double)),
        arena.floats(e.n_patterns * stride), floats(out, e.n_features, width),
    )


def top_up_loadings(exposure, scales, layer, tally, uint64_t key, Team team):
    """Add phantoms to `tally.loading_counts` (V, K), given the rows' `scales` (T,).

    Returns by how much the observed cells' total rate exceeds that of an even exposure.
    """
    cdef Arena arena = team.arena.reset()
    cdef int k, width = layer.theta.shape[1], stride = stride_of(width)
    cdef Exposure e = exposure_of(exposure, len(layer.loadings), arena)
    cdef float* theta = floats(layer.theta, e.n_steps, width)
    cdef float* loadings = floats(layer.loadings, e.n_features, width)
    cdef int64_t* counts = integers(tally.loading_counts, e.n_features, width)
    cdef double* row_scales = double_vector(scales, e.n_steps)
    cdef double* sums = <double*> arena.zeroed(e.n_patterns * stride * sizeof(double))
    cdef float* by_pattern = arena.floats(e.n_patterns * stride)
    cdef float* rates = arena.floats(e.n_features * stride)
    cdef float* tops = arena.floats(stride)
    cdef float* row
    cdef double excess = 0
    cdef int64_t t, v
    cdef Stream stream
    with nogil:
        find_exposed_theta(&e, row_scales, theta, width, sums, by_pattern, rates)
        column_maxima(rates, e.n_features, stride, tops)
        for t in range(0 if e.flat else e.n_steps):
            excess -= row_scales[t] * row_sum(theta + t * stride, width)
        for v in range(e.n_features):
            row = rates + v * stride
            excess += row_dot(row, loadings + v * stride, width)
            for k in range(stride):
                row[k] = (tops[k] - row[k]) * loadings[v * stride + k]
        open_stream(&stream, key, 0)
        add_poissons(&stream, rates, e.n_features * stride, counts)
    return excess
