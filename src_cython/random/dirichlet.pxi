# Dirichlet draws for the columns of matrices, a cache line of columns per task.

cdef enum:
    ROWS_AHEAD = 16  # The processor's own prefetching does not follow long strides.


cdef struct Simplex:
    int64_t n_rows
    int width
    float* matrix
    int64_t* counts
    float* prior
    int64_t prior_stride  # zero when all rows share one prior
    float* memory
    double count_weight
    double* mean_sum


cdef struct Strip:
    Simplex* simplex
    int first


cdef struct DirichletJob:
    int n_strips
    Strip* strips
    float** scratch
    int64_t scratch_items
    uint64_t key


cdef void draw_columns(
    Simplex* simplex, int first, Stream* stream, float* scratch, int64_t n_items
) noexcept nogil:
    """Draw the LANES columns from `first` on."""
    cdef float* shapes = scratch
    cdef float* bodies = scratch + n_items
    cdef float* tilts = bodies + n_items
    cdef int64_t row, at, n_rows = simplex.n_rows, stride = stride_of(simplex.width)
    cdef int lane, width = min(simplex.width - first, LANES)
    cdef float line[LANES]
    cdef double totals[LANES]
    cdef double* mean_sum
    cdef double weight = simplex.count_weight
    # Tilts are drawn while the rows ahead arrive from memory.
    for row in range(n_rows):
        at = row * stride + first
        if row + ROWS_AHEAD < n_rows:
            prefetch(simplex.counts + at + ROWS_AHEAD * stride)
            prefetch(simplex.counts + at + ROWS_AHEAD * stride + LANES - 1)
            prefetch(simplex.matrix + at + ROWS_AHEAD * stride)
        for lane in range(LANES):
            line[lane] = (
                <float> (weight * count_as_double(simplex.counts[at + lane]))
                + simplex.prior[row * simplex.prior_stride + first + lane]
                + simplex.memory[first + lane] * simplex.matrix[at + lane]
            )
        memcpy(shapes + row * LANES, line, sizeof(line))
        draw_tilts(stream, shapes + row * LANES, tilts + row * LANES, LANES)
    if simplex.mean_sum != NULL:
        memset(totals, 0, sizeof(totals))
        for row in range(n_rows):
            for lane in range(LANES):
                totals[lane] += shapes[row * LANES + lane]
        for lane in range(width):
            totals[lane] = 1 / totals[lane]
        for row in range(n_rows):
            mean_sum = simplex.mean_sum + row * simplex.width + first
            if row + ROWS_AHEAD < n_rows:
                for lane in range(0, LANES + 1, 8):
                    prefetch(mean_sum + ROWS_AHEAD * simplex.width + lane)
            for lane in range(width):
                mean_sum[lane] += shapes[row * LANES + lane] * totals[lane]
    draw_bodies(stream, shapes, bodies, n_rows * LANES)
    finish_dirichlets(bodies, tilts, n_rows, width, simplex.matrix + first, stride)


cdef void dirichlet_task(void* context, int64_t task, int worker) noexcept nogil:
    cdef DirichletJob* job = <DirichletJob*> context
    cdef Strip strip = job.strips[task]
    cdef int first = strip.first
    cdef Stream stream
    open_stream(&stream, job.key, task)
    while first < min(strip.first + PADDING, strip.simplex.width):
        draw_columns(
            strip.simplex, first, &stream, job.scratch[worker], job.scratch_items
        )
        first += LANES


cdef DirichletJob* new_dirichlet_job(
    updates, uint64_t key, int n_threads, Arena arena
) except NULL:
    cdef DirichletJob* job = <DirichletJob*> arena.reset().take(sizeof(DirichletJob))
    cdef Simplex* simplex
    cdef int first, worker, n_strips = 0
    for update in updates:
        n_strips += stride_of(update.matrix.shape[1]) // PADDING
    job.strips = <Strip*> arena.take(n_strips * sizeof(Strip))
    job.key, job.scratch_items, n_strips = key, 0, 0
    for update in updates:
        simplex = <Simplex*> arena.take(sizeof(Simplex))
        simplex.n_rows, simplex.width = update.matrix.shape
        simplex.matrix = floats(update.matrix, simplex.n_rows, simplex.width)
        simplex.counts = integers(update.counts, simplex.n_rows, simplex.width)
        simplex.prior_stride = 0 if len(update.prior) == 1 else stride_of(simplex.width)
        simplex.prior = floats(
            update.prior, simplex.n_rows if simplex.prior_stride else 1, simplex.width
        )
        simplex.memory = (
            arena.floats(simplex.width) if update.memory is None
            else floats(update.memory, 1, simplex.width)
        )
        simplex.count_weight = update.count_weight
        simplex.mean_sum = sums_or_null(update.mean_sum, simplex.n_rows, simplex.width)
        job.scratch_items = max(job.scratch_items, simplex.n_rows * LANES)
        for first in range(0, simplex.width, PADDING):
            job.strips[n_strips] = Strip(simplex, first)
            n_strips += 1
    job.n_strips = n_strips
    job.scratch = <float**> arena.take(n_threads * sizeof(float*))
    for worker in range(n_threads):
        job.scratch[worker] = <float*> arena.take(3 * job.scratch_items * sizeof(float))
    return job


def draw_dirichlets(updates, uint64_t key, Team team):
    """Redraw each update's `matrix` (n, K), column by column.

    The shapes are `prior + count_weight * counts + memory * matrix`, with `prior`
    (n, K) or (1, K), `counts` (n, K), and `memory` (1, K) or None for zero. The
    mean of each draw is added to `mean_sum` (n, K), unless that is None.
    """
    cdef DirichletJob* job = new_dirichlet_job(updates, key, team.n_threads, team.arena)
    team.run(dirichlet_task, job, job.n_strips)


def start_dirichlets(updates, uint64_t key, Team team):
    """Do as draw_dirichlets does, in the background.

    Leave the updates and their arrays alone until `team.finish_background()`.
    """
    team.finish_background()
    cdef DirichletJob* job = new_dirichlet_job(
        updates, key, team.n_threads, team.background_arena
    )
    team.background_arrays = updates
    post(&team.background, dirichlet_task, job, job.n_strips)
