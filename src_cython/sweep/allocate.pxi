# Share each cell's count among the bottom layer's factors.
#
# A cell (t, v) draws from the weights theta[t] * phi[v], and only the two margins
# of the result are kept. The two axes are treated alike: cells are stored in
# lines along the longer one, so that the shorter one's weights and counts stay in
# cache. A task owns some lines. Each thread counts the shorter axis in its own
# copy, and integer sums do not depend on the order in which they are added.

cdef enum:
    CELLS_PER_TASK = 1024
    SHORTLISTS_PER_TASK = 64
    ITEMS_PER_MERGE = 16384
    # Two cores that keep reading the same freshly written memory slow each other.
    # So helpers also copy the shorter axis's weights, if a cache can hold them.
    MAX_ITEMS_COPIED = 262144


cdef struct Share:
    Allocator* worker
    Grid grid
    float* own_weights  # or NULL
    Shortlist* own_shortlists
    bint started


cdef struct AllocateJob:
    Grid grid
    int64_t n_cross
    int64_t* task_starts
    double* evidence  # one per task, summed in order afterwards
    uint64_t key
    int n_workers
    Share** shares  # one per thread


cdef void choose_shortlists(void* context, int64_t task, int number) noexcept nogil:
    cdef AllocateJob* job = <AllocateJob*> context
    cdef Grid* grid = &job.grid
    cdef int64_t t, first = task * SHORTLISTS_PER_TASK
    for t in range(first, min(first + SHORTLISTS_PER_TASK, job.n_cross)):
        grid.masses[t] = choose_shortlist(
            grid.cross_weights + t * grid.stride, grid.width,
            job.shares[number].worker.urn.heavy, grid.shortlists + t,
        )


cdef void survey_rows(Grid* grid, int64_t n_steps) noexcept nogil:
    """A row without a shortlist can join a batch, but is slower there than alone."""
    cdef int64_t t, n_listed = 0
    grid.common_exposure = grid.exposure[0]
    for t in range(n_steps):
        n_listed += grid.shortlists[t].weights[0] > 0
        if grid.exposure[t] != grid.exposure[0]:
            grid.common_exposure = 0
    grid.mostly_listed = 2 * n_listed >= n_steps


cdef void start_share(AllocateJob* job, Share* share) noexcept nogil:
    cdef int64_t n_items = job.n_cross * job.grid.stride
    share.started, share.grid = True, job.grid
    memset(share.worker.cross_counts, 0, n_items * sizeof(int64_t))
    if share.own_weights != NULL:
        share.grid.cross_weights = <float*> memcpy(
            share.own_weights, job.grid.cross_weights, n_items * sizeof(float)
        )
        share.grid.shortlists = <Shortlist*> memcpy(
            share.own_shortlists, job.grid.shortlists,
            job.grid.by_column * job.n_cross * sizeof(Shortlist),
        )


cdef void allocate_lines(void* context, int64_t task, int number) noexcept nogil:
    cdef AllocateJob* job = <AllocateJob*> context
    cdef Share* share = job.shares[number]
    cdef Allocator* worker = share.worker
    cdef int64_t line
    if not share.started:
        start_share(job, share)
    open_stream(&worker.stream, job.key, task)
    empty_pool(&worker.pool)
    worker.evidence = worker.dense.n_pooled = 0
    for line in range(job.task_starts[task], job.task_starts[task + 1]):
        allocate_line(&share.grid, worker, line)
    add_logs(worker)
    job.evidence[task] = worker.evidence


cdef void merge_copies(void* context, int64_t task, int _number) noexcept nogil:
    cdef AllocateJob* job = <AllocateJob*> context
    cdef int64_t i, first = task * ITEMS_PER_MERGE
    cdef int64_t n = min(job.n_cross * job.grid.stride - first, ITEMS_PER_MERGE)
    cdef int64_t* total = job.shares[0].worker.cross_counts + first
    cdef int64_t* copy
    cdef int other
    if not job.shares[0].started:
        memset(total, 0, n * sizeof(int64_t))
    for other in range(1, job.n_workers):
        if job.shares[other].started:
            copy = job.shares[other].worker.cross_counts + first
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


cdef Share* new_share(AllocateJob* job, int64_t* cross_counts, Arena arena) except NULL:
    """The caller counts in the result itself. Helpers, given NULL, get their own."""
    cdef Share* share = <Share*> arena.zeroed(sizeof(Share))
    cdef int64_t n_items = job.n_cross * job.grid.stride
    share.worker = new_allocator(arena, job.grid.stride)
    share.worker.cross_counts = cross_counts
    if cross_counts == NULL:
        share.worker.cross_counts = <int64_t*> arena.take(n_items * sizeof(int64_t))
        if n_items <= MAX_ITEMS_COPIED:
            share.own_weights = <float*> arena.take(n_items * sizeof(float))
            share.own_shortlists = <Shortlist*> arena.take(
                job.n_cross * sizeof(Shortlist)
            )
    return share


def allocate(cells, likelihood, exposure, layer, tally, uint64_t key, Team team):
    """Draw the counts behind the cells, and share them among the factors.

    Reads `layer.theta` (T, K), `layer.loadings` (V, K), whose columns sum to one,
    and `exposure` (T,), the scale of each row. Writes `tally.counts` (T, K)
    and `tally.loading_counts` (V, K).

    Returns the log-likelihood without the terms that depend on no rate, as if
    every zero had its row's exposure.
    """
    cdef Arena arena = team.arena.reset()
    cdef AllocateJob* job = <AllocateJob*> arena.zeroed(sizeof(AllocateJob))
    cdef Grid* grid = &job.grid
    cdef int number
    cdef int64_t t, task, n_tasks, n_steps = len(layer.theta)
    cdef double evidence = 0
    steps = (layer.theta, tally.counts)
    features = (layer.loadings, tally.loading_counts)
    lines, cross = (features, steps) if cells.by_column else (steps, features)
    cdef int64_t n_lines = len(lines[0]), n_cross = len(cross[0])

    grid.cells = sparse_of(cells, n_lines)
    grid.link = link_of(likelihood, len(layer.loadings))
    grid.by_column, grid.width = cells.by_column, layer.theta.shape[1]
    grid.stride, grid.narrow = stride_of(grid.width), is_narrow(vectors_in(grid.width))
    grid.line_weights = floats(lines[0], n_lines, grid.width)
    grid.cross_weights = floats(cross[0], n_cross, grid.width)
    grid.line_counts = integers(lines[1], n_lines, grid.width)
    grid.exposure = double_vector(exposure, n_steps)
    grid.masses = <double*> arena.take(n_steps * sizeof(double))
    grid.shortlists = <Shortlist*> arena.take(
        grid.by_column * n_steps * sizeof(Shortlist)
    )
    job.key, job.n_cross, job.n_workers = key, n_cross, team.n_threads
    job.task_starts = <int64_t*> arena.take((n_lines + 1) * sizeof(int64_t))
    n_tasks = divide_lines(grid.cells, job.task_starts)
    job.evidence = <double*> arena.take(n_tasks * sizeof(double))
    job.shares = <Share**> arena.take(job.n_workers * sizeof(Share*))
    job.shares[0] = new_share(job, integers(cross[1], n_cross, grid.width), arena)
    for number in range(1, job.n_workers):
        job.shares[number] = new_share(job, NULL, arena)

    if grid.by_column:
        team.run(choose_shortlists, job, 1 + n_steps // SHORTLISTS_PER_TASK)
        survey_rows(grid, n_steps)
    team.run(allocate_lines, job, n_tasks)
    team.run(merge_copies, job, 1 + n_cross * grid.stride // ITEMS_PER_MERGE)
    for task in range(n_tasks):
        evidence += job.evidence[task]
    for t in range(n_steps):
        evidence -= grid.exposure[t] * grid.masses[t]
    return evidence
