# Share each cell's count among the bottom layer's factors.
#
# A cell (t, v) draws from the weights theta[t] * phi[v], and only the two margins
# of the result are kept. The two axes are treated alike: cells are stored in
# lines along the longer one, so that the shorter one's weights and counts stay in
# cache. A task owns some lines. Each thread counts the shorter axis in its own
# copy, and integer sums do not depend on the order in which they are added.

cdef enum:
    CELLS_PER_TASK = 1024
    LOG_BATCH = 256
    ITEMS_PER_MERGE = 16384


cdef struct Allocator:
    Urn* urn
    int32_t* token_places
    int64_t* cross_counts
    bint started


cdef struct AllocateJob:
    Sparse cells
    Link link
    bint by_column
    int width
    int64_t n_cross_items
    const float* line_weights
    const float* cross_weights
    int64_t* line_counts
    const double* exposure
    int64_t* task_starts
    double* evidence  # one per task, summed in order afterwards
    int64_t* n_observed
    uint64_t key
    int n_workers
    Allocator** workers


cdef inline void count_tokens(
    Allocator* worker, int n, int64_t* line_counts, int64_t stride
) noexcept nogil:
    cdef const int32_t* tokens = worker.urn.tokens
    cdef const int32_t* places = worker.token_places
    cdef int64_t* cross_counts = worker.cross_counts
    cdef int i
    for i in range(n):
        line_counts[tokens[i]] += 1
        cross_counts[places[i] * stride + tokens[i]] += 1


cdef void allocate_lines(void* context, int64_t task, int number) noexcept nogil:
    cdef AllocateJob* job = <AllocateJob*> context
    cdef Allocator* worker = job.workers[number]
    cdef Urn* urn = worker.urn
    cdef Stream stream
    cdef float log_weights[LOG_BATCH + PADDING]
    cdef float log_rates[LOG_BATCH + PADDING]
    cdef int64_t stride = stride_of(job.width)
    cdef int64_t line, cell, n, n_observed = 0
    cdef int64_t* line_counts
    cdef int64_t* cross_counts
    cdef int i, place, n_waiting, n_logs = 0
    cdef double x, rate, evidence = 0

    if not worker.started:
        memset(worker.cross_counts, 0, job.n_cross_items * sizeof(int64_t))
        worker.started = True
    open_stream(&stream, job.key, task)
    for line in range(job.task_starts[task], job.task_starts[task + 1]):
        line_counts = job.line_counts + line * stride
        memset(line_counts, 0, stride * sizeof(int64_t))
        if line + 1 < job.cells.n_lines:
            for i in range(stride // 8):
                prefetch(job.line_weights + (line + 1) * stride + 8 * i)
                prefetch(line_counts + stride + 8 * i)
        n_waiting = 0
        for cell in range(job.cells.starts[line], job.cells.starts[line + 1]):
            place, x = job.cells.indices[cell], job.cells.values[cell]
            empty_urn(urn)
            add_to_urn(
                urn, job.line_weights + line * stride,
                job.cross_weights + place * stride, job.width,
            )
            rate = close_urn(urn) * job.exposure[place if job.by_column else line]

            if isnan(x):
                n = draw_poisson(&stream, rate)
                evidence += rate
            elif job.link.kind == POISSON:
                n = <int64_t> x
                n_observed += n
                log_weights[n_logs], log_rates[n_logs] = x, rate
                n_logs += 1
                if n_logs == LOG_BATCH:
                    evidence += weighted_log_sum(log_weights, log_rates, n_logs)
                    n_logs = 0
            else:
                n = draw_latent_count(&stream, job.link, x, rate, &evidence)
                n_observed += n

            if not suits_tokens(urn, n):
                # The other margin gains whatever the line gains.
                cross_counts = worker.cross_counts + place * stride
                add_counts(cross_counts, line_counts, -1, stride)
                draw_histogram(urn, &stream, n, line_counts)
                add_counts(cross_counts, line_counts, 1, stride)
                continue
            # Tokens wait to be counted, so that no search stalls on a count.
            draw_tokens(urn, &stream, n, n_waiting)
            repeat_index(worker.token_places + n_waiting, place, n)
            n_waiting += n
            if n_waiting >= TOKEN_BATCH:
                count_tokens(worker, n_waiting, line_counts, stride)
                n_waiting = 0
        count_tokens(worker, n_waiting, line_counts, stride)
    job.evidence[task] = evidence + weighted_log_sum(log_weights, log_rates, n_logs)
    job.n_observed[task] = n_observed


cdef void merge_copies(void* context, int64_t task, int _number) noexcept nogil:
    cdef AllocateJob* job = <AllocateJob*> context
    cdef int64_t i, first = task * ITEMS_PER_MERGE
    cdef int64_t n = min(job.n_cross_items - first, ITEMS_PER_MERGE)
    cdef int64_t* total = job.workers[0].cross_counts + first
    cdef int64_t* copy
    cdef int other
    if not job.workers[0].started:
        memset(total, 0, n * sizeof(int64_t))
    for other in range(1, job.n_workers):
        if job.workers[other].started:
            copy = job.workers[other].cross_counts + first
            for i in range(n):
                total[i] += copy[i]


cdef int64_t divide_lines(Sparse cells, int64_t* task_starts) noexcept nogil:
    """Group lines into tasks by the data alone, and return the number of tasks."""
    cdef int64_t line, load = 0, n_tasks = 0
    task_starts[0] = 0
    for line in range(cells.n_lines):
        load += 1 + cells.starts[line + 1] - cells.starts[line]
        if load >= CELLS_PER_TASK or line == cells.n_lines - 1:
            n_tasks += 1
            task_starts[n_tasks] = line + 1
            load = 0
    return n_tasks


def allocate(cells, likelihood, exposure, layer, tally, uint64_t key, Team team):
    """Draw the counts behind the cells, and share them among the factors.

    Reads `layer.theta` (T, K), `layer.loadings` (V, K) and `exposure` (T,), the
    scale of each row. A NaN cell is imputed. Writes `tally.counts` (T, K) and
    `tally.loading_counts` (V, K).

    Returns the sum over stored cells of log p(x) + rate, less the Poisson's
    log(x!), and the total count behind the observed cells.
    """
    cdef AllocateJob job
    cdef Arena arena = team.arena.reset()
    cdef Allocator* worker
    cdef int number
    cdef int64_t task, n_tasks, n_observed = 0
    cdef double evidence = 0
    steps = (layer.theta, tally.counts)
    features = (layer.loadings, tally.loading_counts)
    lines, cross = (features, steps) if cells.by_column else (steps, features)
    cdef int64_t n_lines = len(lines[0]), n_cross = len(cross[0])

    job.cells, job.link = sparse_of(cells, n_lines), link_of(likelihood)
    job.by_column, job.width, job.key = cells.by_column, layer.theta.shape[1], key
    job.n_cross_items = n_cross * stride_of(job.width)
    job.line_weights = floats(lines[0], n_lines, job.width)
    job.cross_weights = floats(cross[0], n_cross, job.width)
    job.line_counts = integers(lines[1], n_lines, job.width)
    job.exposure = double_vector(exposure, len(layer.theta))
    job.task_starts = <int64_t*> arena.take((n_lines + 1) * sizeof(int64_t))
    n_tasks = divide_lines(job.cells, job.task_starts)
    job.evidence = <double*> arena.take(n_tasks * sizeof(double))
    job.n_observed = <int64_t*> arena.take(n_tasks * sizeof(int64_t))
    job.n_workers = team.n_threads
    job.workers = <Allocator**> arena.take(job.n_workers * sizeof(Allocator*))
    for number in range(job.n_workers):
        worker = job.workers[number] = <Allocator*> arena.zeroed(sizeof(Allocator))
        worker.urn = new_urn(arena, stride_of(job.width))
        worker.token_places = arena.indices(2 * TOKEN_BATCH)
        worker.cross_counts = (
            <int64_t*> arena.take(job.n_cross_items * sizeof(int64_t)) if number
            else integers(cross[1], n_cross, job.width)
        )

    team.run(allocate_lines, &job, n_tasks)
    team.run(merge_copies, &job, 1 + job.n_cross_items // ITEMS_PER_MERGE)
    for task in range(n_tasks):
        evidence += job.evidence[task]
        n_observed += job.n_observed[task]
    return evidence, n_observed
