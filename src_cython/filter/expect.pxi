# The expected share of each factor in a line's counts: the E step of EM.
# The M step of theta follows it.
#
# A line is a row or a column. Unlike a draw, this costs the same whatever a cell holds.

cdef enum:
    # A block of cells' weights stays in the first-level cache.
    ITEMS_IN_CACHE = 6000
    MAX_BLOCK = 256

cdef float MIN_TOTAL = 1e-24
cdef float LEAST_MEAN = 1e-6


cdef struct Lines:
    Sparse cells
    Link link
    bint by_column
    int width
    float* cross_weights  # of the other axis
    double* row_exposure  # (T,)


cdef struct ExpectJob:
    Lines lines
    int64_t* task_starts
    float* weights
    float* out


cdef Lines lines_of(cells, likelihood, row_exposure, weights, cross_weights) except *:
    cdef Lines lines
    lines.by_column, lines.width = cells.by_column, weights.shape[1]
    steps, features = (weights, cross_weights)[::-1 if lines.by_column else 1]
    lines.cells = sparse_of(cells, len(weights))
    lines.link = link_of(likelihood, len(features))
    lines.cross_weights = floats(cross_weights, len(cross_weights), lines.width)
    lines.row_exposure = double_vector(row_exposure, len(steps))
    return lines


cdef void expect_line(
    Lines* lines, int64_t line, const float* weights, double scale, float* counts
) noexcept nogil:
    """Write the factors' expected counts, reading the other axis only once."""
    cdef Sparse* cells = &lines.cells
    cdef int width = lines.width, stride = stride_of(width)
    cdef float ratios[MAX_BLOCK]
    cdef const double* values
    cdef const int32_t* places
    cdef double rate
    cdef int64_t i, n, t, v, first = cells.starts[line], stop = cells.starts[line + 1]
    cdef int64_t block = min(4 * (1 + ITEMS_IN_CACHE // (4 * stride)), MAX_BLOCK)
    memset(counts, 0, stride * sizeof(float))
    while first < stop:
        n = min(block, stop - first)
        values, places = cells.values + first, cells.indices + first
        dot_rows(lines.cross_weights, stride, places, n, weights, width, ratios)
        if lines.link.kind == POISSON:
            for i in range(n):
                ratios[i] = <float> values[i] / max(ratios[i], MIN_TOTAL)
        else:
            for i in range(n):
                t = places[i] if lines.by_column else line
                v = line if lines.by_column else places[i]
                rate = scale * lines.row_exposure[t] * ratios[i]
                if cells.exposure != NULL:
                    rate *= cells.exposure[first + i]
                ratios[i] = (
                    expected_count(lines.link, values[i], rate, v)
                    / max(ratios[i], MIN_TOTAL)
                )
        add_rows(lines.cross_weights, stride, places, n, ratios, width, counts)
        first += n
    for i in range(width):
        counts[i] *= weights[i]


cdef void expect_lines(void* context, int64_t task, int _worker) noexcept nogil:
    cdef ExpectJob* job = <ExpectJob*> context
    cdef int64_t line, stride = stride_of(job.lines.width)
    for line in range(job.task_starts[task], job.task_starts[task + 1]):
        expect_line(
            &job.lines, line, job.weights + line * stride, 1, job.out + line * stride
        )


def expect_counts(cells, likelihood, exposure, weights, cross_weights, out, Team team):
    """Write each line's expected counts by factor to `out`, shaped like `weights`.

    For cells by row, `weights` is theta (T, K) and `cross_weights` the loadings
    (V, K); by column, the reverse. `exposure` (T,) is the scale of each row.
    """
    cdef ExpectJob job
    cdef int64_t n_lines = len(weights)
    job.lines = lines_of(cells, likelihood, exposure, weights, cross_weights)
    job.weights = floats(weights, n_lines, job.lines.width)
    job.out = floats(out, n_lines, job.lines.width)
    cdef Arena arena = team.arena.reset()
    job.task_starts = <int64_t*> arena.take((n_lines + 1) * sizeof(int64_t))
    team.run(expect_lines, &job, divide_lines(job.lines.cells, job.task_starts))


def maximise_theta(theta, counts, coverage, float prior, Team team):
    """Take the M step in place, under a prior count that is centred on each mean.

    `theta`, its expected `counts` and their `coverage` are (T, K) each.
    """
    cdef int64_t t, i, n_steps = len(theta)
    cdef int k, width = theta.shape[1], stride = stride_of(width)
    cdef float* out = floats(theta, n_steps, width)
    cdef float* above = floats(counts, n_steps, width)
    cdef float* below = floats(coverage, n_steps, width)
    cdef float* rates = team.arena.reset().floats(stride)
    with nogil:
        for t in range(n_steps):
            for k in range(width):
                rates[k] += out[t * stride + k]
        for k in range(width):
            rates[k] = prior / (rates[k] / n_steps + LEAST_MEAN)
        for t in range(n_steps):
            for k in range(width):
                i = t * stride + k
                out[i] = (above[i] + prior) / (below[i] + rates[k])
