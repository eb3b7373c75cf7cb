# The forward-downward pass: theta given its customers and its prior shape.
#
# The shape is a sum over source factors, most of which are negligible at any one
# row. The matrices are transposed first, so that those can be skipped.

# A source that adds less than this to all shapes together is skipped. It would
# change a draw less often than the random numbers can resolve.
cdef double NEGLIGIBLE_SHAPE = 1e-10


cdef struct Drawer:
    int64_t* counts
    double* zeta_below  # (T,), followed by this layer's zeta
    double* mean_sum
    float* from_earlier  # (K, K), [from, to]
    float* from_above  # (K above, K)
    int32_t* sources
    float* weights
    float* shapes
    float* bodies
    float* tilts


cdef struct ForwardJob:
    Stack stack
    Drawer* drawers
    double* scales


cdef inline void add_sources(
    Drawer* drawer, Layer* layer, const float* matrix, const float* theta,
    int n_sources, float weight,
) noexcept nogil:
    cdef int i, n = list_above(
        theta, n_sources, NEGLIGIBLE_SHAPE / weight, drawer.sources
    )
    for i in range(n):
        drawer.weights[i] = weight * theta[drawer.sources[i]]
    add_rows(
        matrix, layer.stride, drawer.sources, n, drawer.weights, layer.width,
        drawer.shapes,
    )


cdef void forward_row(
    ForwardJob* job, int level, int64_t t, Stream* stream
) noexcept nogil:
    cdef Stack* stack = &job.stack
    cdef Layer* layer = &stack.layers[level]
    cdef Drawer* drawer = &job.drawers[level]
    cdef float* before = state_before(stack, layer, t)
    cdef float* shapes = drawer.shapes
    cdef int64_t* counts = drawer.counts + t * layer.stride
    cdef int k, width = layer.width
    cdef double after = (
        layer.end_zeta if is_last(stack, t)
        else drawer.zeta_below[stack.n_steps + t + 1]
    )
    cdef bint anew = before == NULL
    cdef double below = drawer.zeta_below[t]
    if level > 0 and not anew:
        below *= (layer - 1).pull
    cdef double rate = stack.tau0 * (
        (layer.first_rate if anew else layer.rate) + below + layer.inertia * after
    )
    cdef double scale = 1 / rate
    if level == 0:
        scale *= job.scales[t]

    for k in range(layer.stride):
        shapes[k] = count_as_double(counts[k])
    if not anew:
        add_sources(
            drawer, layer, drawer.from_earlier, before, width,
            stack.tau0 * layer.inertia,
        )
    if level + 1 < stack.n_layers:
        add_sources(
            drawer, layer, drawer.from_above, layer[1].theta + t * layer[1].stride,
            layer[1].width, stack.tau0 * (1 if anew else layer.pull),
        )
    elif anew:
        for k in range(width):
            shapes[k] += stack.tau0 * layer.strengths[k]
    if drawer.mean_sum != NULL:
        for k in range(width):
            drawer.mean_sum[t * width + k] += shapes[k] * scale
    if width > NARROW:  # Most factors of a wide layer are off.
        draw_visible_gammas(
            stream, shapes, rate, layer.theta + t * layer.stride, width, drawer.bodies,
            drawer.tilts, drawer.sources,
        )
        return
    # The next row's memory is asked for in two parts, each with a draw to cover it.
    if t + 1 < stack.n_steps:
        prefetch_row(counts + layer.stride, width * sizeof(int64_t))
        prefetch_row(layer.theta + (t + 1) * layer.stride, width * sizeof(float))
    draw_bodies(stream, shapes, drawer.bodies, width)
    if t + 1 < stack.n_steps and drawer.mean_sum != NULL:
        prefetch_row(drawer.mean_sum + (t + 1) * width, width * sizeof(double))
    draw_tilts(stream, shapes, drawer.tilts, width)
    finish_gammas(
        drawer.bodies, drawer.tilts, rate, layer.theta + t * layer.stride, width
    )


cdef void forward_task(void* context, int64_t task, int worker) noexcept nogil:
    cdef ForwardJob* job = <ForwardJob*> context
    cdef Stack* stack = &job.stack
    cdef bint leads = task == 0, bottom = task == 1 or stack.n_layers == 1
    cdef int level, first = 0 if bottom else 1, stop = 1 if bottom else stack.n_layers
    cdef int64_t t
    cdef Stream stream
    open_stream(&stream, stack.key, task)
    for t in range(stack.n_steps):
        if not keep_pace(stack, leads, t, worker):
            return
        for level in range(stop - 1, first - 1, -1):
            forward_row(job, level, t, &stream)
    keep_pace(stack, leads, stack.n_steps, worker)


cdef void forward_group(void* context, int64_t group, int worker) noexcept nogil:
    cdef ForwardJob job = (<ForwardJob*> context)[0]
    cdef int64_t t
    cdef int level
    cdef Stream stream
    job.drawers += worker * job.stack.n_layers
    open_stream(&stream, job.stack.key, group)
    for t in range(job.stack.group_starts[group], job.stack.group_starts[group + 1]):
        if t % ROWS_PER_HANDOVER == 0 and interrupted(job.stack.board, worker):
            return
        for level in range(job.stack.n_layers - 1, -1, -1):
            forward_row(&job, level, t, &stream)


cdef float* transposed(
    Arena arena, const float* matrix, int n_rows, int width
) except NULL:
    cdef float* out = <float*> arena.take(width * stride_of(n_rows) * sizeof(float))
    transpose(matrix, stride_of(width), n_rows, width, out, stride_of(n_rows))
    return out


def forward(path, tallies, exposure, scales, mean_sums, uint64_t key, Team team):
    """Redraw every layer's `theta` (T, K), oldest row and top layer first.

    Reads each tally's `counts` (T, K), and `exposure` (T,), the rate at which each
    row's theta yields counts. The mean of each draw is added to `mean_sums`, a list of
    (T, K) or of None; in the bottom layer, times `scales` (T,).
    """
    cdef ForwardJob job
    cdef Layer* layer
    cdef Drawer* drawer
    job.stack = stack_of(path, key, team)
    cdef Arena arena = team.arena
    cdef int64_t n_steps = job.stack.n_steps, n_tasks = count_tasks(&job.stack, arena)
    cdef int i, level, n_above, n_layers = job.stack.n_layers
    cdef int n_drawers = n_layers * (team.n_threads if job.stack.n_groups else 1)
    cdef double* zeta = <double*> arena.take((n_layers + 1) * n_steps * sizeof(double))
    job.scales = double_vector(scales, n_steps)
    run_zetas(&job.stack, double_vector(exposure, n_steps), zeta)
    job.drawers = <Drawer*> arena.zeroed(n_drawers * sizeof(Drawer))
    for i in range(n_drawers):
        level = i % n_layers
        layer, drawer = &job.stack.layers[level], &job.drawers[i]
        n_above = layer[1].width if level + 1 < n_layers else 0
        if i > level:
            drawer[0] = job.drawers[level]
        else:
            drawer.counts = integers(tallies[level].counts, n_steps, layer.width)
            drawer.zeta_below = zeta + level * n_steps
            drawer.mean_sum = sums_or_null(mean_sums[level], n_steps, layer.width)
            drawer.from_earlier = transposed(
                arena, layer.transitions, layer.width, layer.width
            )
            if n_above:
                drawer.from_above = transposed(
                    arena, layer[1].loadings, layer.width, n_above
                )
        drawer.sources = arena.indices(max(layer.width, n_above) + PADDING)
        drawer.weights = arena.floats(max(layer.width, n_above))
        drawer.shapes = arena.floats(layer.stride)
        drawer.bodies = arena.floats(layer.stride)
        drawer.tilts = arena.floats(layer.stride)
    team.run(forward_group if job.stack.n_groups else forward_task, &job, n_tasks)
