# The causal filter: the sampler's passes on one row, with means in place of draws.
#
# EM steps share the row's counts among the bottom factors. The upper layers hear of
# them in one of two ways.
#
# Under fixed dynamics they may be as quick as the bottom. Every few steps, the
# expected tables go up the layers and the new means come down. Summing expected
# tables factor by factor would overstate them, since EM spreads counts that the
# posterior concentrates. So they only set proportions. The total that goes up
# comes from the layers' total masses, which follow the same model with one factor.
#
# Learned ones are slow, and one row's tables would hardly move them: their uncertainty
# builds up over many rows. Over such a span a layer averages what the layer above
# expects of it. So each takes the one below as its observation, with the steady gain
# 1 - exp(-zeta). Its total moves more slowly still, and so lasts through a silence,
# unless the gap is too wide for chance.

cdef enum:
    STEPS_PER_ROUND = 4
    UPPER_STEPS = 4

# Under a scale per step: the newest row's weight in the scale carried forward.
cdef double SCALE_GAIN = 0.3
# EM multiplies, so a factor that starts near zero would stay there. Its start has this
# share of an even mix: little where learned dynamics make the forecast a good one.
cdef double EVEN_SHARE = 0.5
cdef double LEARNED_EVEN_SHARE = 0.03
# A slow layer's gain for its total, over that for its mix. It grows with the squared
# gap, so that a lasting step is followed, and is halved where a row expects FEW_COUNTS.
cdef double MASS_SLOWDOWN = 0.25
cdef double FEW_COUNTS = 30


cdef struct Belief:
    float* inherited  # transitions @ state before
    float* shapes
    float* counts
    float* tables
    double zeta_below


cdef struct RowWork:
    Belief* beliefs
    int32_t* all_rows  # 0, 1, 2, ...


cdef struct FilterJob:
    Stack stack
    Lines rows
    float* coverage  # (T, K)
    double* start_scales
    double* row_scales
    double* next_scales
    bint per_step
    bint slow
    int n_rounds
    float sparsity
    RowWork* workers


cdef inline double total_of(const float* x, int n) noexcept nogil:
    cdef double total = 0
    cdef int k
    for k in range(n):
        total += x[k]
    return total


cdef void update_shapes(
    Stack* stack, RowWork* work, int level, int64_t t
) noexcept nogil:
    cdef Layer* layer = &stack.layers[level]
    cdef Belief* belief = &work.beliefs[level]
    cdef float tau0 = stack.tau0, pull = layer.pull, inertia = layer.inertia
    cdef int k
    if level + 1 < stack.n_layers:
        dot_rows(
            layer[1].loadings, layer[1].stride, work.all_rows, layer.width,
            layer[1].theta + t * layer[1].stride, layer[1].width, belief.shapes,
        )
    else:
        memset(belief.shapes, 0, layer.width * sizeof(float))
    for k in range(layer.width):
        belief.shapes[k] = max(
            tau0 * (pull * belief.shapes[k] + inertia * belief.inherited[k]), FLOOR
        )


cdef void update_mean(Stack* stack, RowWork* work, int level, int64_t t) noexcept nogil:
    cdef Layer* layer = &stack.layers[level]
    cdef Belief* belief = &work.beliefs[level]
    cdef float* theta = layer.theta + t * layer.stride
    cdef float scale = 1 / (stack.tau0 * (layer.rate + belief.zeta_below))
    cdef int k
    for k in range(layer.width):
        theta[k] = max((belief.shapes[k] + belief.counts[k]) * scale, FLOOR)


cdef void send_up(Stack* stack, RowWork* work, int level, int64_t t) noexcept nogil:
    cdef Layer* layer = &stack.layers[level]
    cdef Layer* above = layer + 1
    cdef Belief* belief = &work.beliefs[level]
    cdef float* sent = belief[1].counts
    cdef double n = total_of(belief.counts, layer.width)
    cdef double shape = total_of(belief.shapes, layer.width)
    # With this form, a row that meets its forecast leaves the masses where they are.
    cdef double total = max(min(n, 1.0), shape * log1p(n / shape))
    cdef int k
    expect_tables(belief.counts, belief.shapes, layer.width, belief.tables)
    for k in range(layer.width):
        belief.tables[k] /= belief.shapes[k]
    memset(sent, 0, above.stride * sizeof(float))
    add_rows(
        above.loadings, above.stride, work.all_rows, layer.width, belief.tables,
        above.width, sent,
    )
    for k in range(above.width):
        sent[k] *= above.theta[t * above.stride + k]
    total *= stack.tau0 * layer.pull / shape
    total *= total_of(above.theta + t * above.stride, above.width)
    total /= max(total_of(sent, above.width), 1e-30)
    for k in range(above.width):
        sent[k] *= total
    belief[1].zeta_below = layer.pull * log1p(belief.zeta_below / layer.rate)


cdef void follow_below(
    Stack* stack, RowWork* work, int level, int64_t t, double scale
) noexcept nogil:
    """Move a slow layer from its forecast toward the mix that fits the one below."""
    cdef Layer* layer = &stack.layers[level]
    cdef Layer* below = layer - 1
    cdef Belief* belief = &work.beliefs[level]
    cdef float* theta = layer.theta + t * layer.stride
    cdef float* seen = below.theta + t * below.stride
    cdef float* ratios = (belief - 1).tables
    cdef float* mix = belief.counts
    cdef double gain = 0, mass = total_of(theta, layer.width)
    cdef int k
    if (belief - 1).zeta_below > 0:
        belief.zeta_below = below.pull * steady_zeta((belief - 1).zeta_below, below)
        gain = -expm1(-steady_zeta(belief.zeta_below, layer))
    for k in range(layer.width):
        mix[k] = theta[k] + mass / layer.width
    for _ in range(UPPER_STEPS):
        dot_rows(
            layer.loadings, layer.stride, work.all_rows, below.width, mix, layer.width,
            ratios,
        )
        for k in range(below.width):
            ratios[k] = seen[k] / max(ratios[k], MIN_TOTAL)
        memset(belief.shapes, 0, layer.stride * sizeof(float))
        add_rows(
            layer.loadings, layer.stride, work.all_rows, below.width, ratios,
            layer.width, belief.shapes,
        )
        for k in range(layer.width):
            mix[k] *= belief.shapes[k]
    for k in range(layer.width):
        theta[k] += gain * (mix[k] - theta[k])
    # The squared gap of the totals, in the variance that the layer below builds up.
    cdef double total = total_of(mix, layer.width)
    cdef double surprise = 4 * stack.tau0 * (sqrt(total) - sqrt(mass)) ** 2 * (
        below.rate - below.inertia * below.inertia / below.rate
    )
    gain *= MASS_SLOWDOWN * (1 + surprise) / (1 + FEW_COUNTS / (scale * mass))
    mass += min(gain, 1.0) * (total - mass)
    mass /= total_of(theta, layer.width)
    for k in range(layer.width):
        theta[k] = max(theta[k] * mass, FLOOR)


cdef double filter_row(
    FilterJob* job, RowWork* work, int64_t t, double usual_scale
) noexcept nogil:
    """Write every layer's mean at row t, and return the row's scale."""
    cdef Stack* stack = &job.stack
    cdef Layer* layer
    cdef Belief* belief
    cdef const float* coverage = job.coverage + t * stack.layers[0].stride
    cdef int level, k, step
    for level in range(stack.n_layers - 1, -1, -1):
        layer, belief = &stack.layers[level], &work.beliefs[level]
        dot_rows(
            layer.transitions, layer.stride, work.all_rows, layer.width,
            state_before(stack, layer, t), layer.width, belief.inherited,
        )
        memset(belief.counts, 0, layer.stride * sizeof(float))
        belief.zeta_below = 0
        update_shapes(stack, work, level, t)
        update_mean(stack, work, level, t)

    layer, belief = stack.layers, work.beliefs
    cdef float* theta = layer.theta + t * layer.stride
    cdef double scale = usual_scale, mass = total_of(theta, layer.width), visible = 0
    cdef double even = LEARNED_EVEN_SHARE if job.slow else EVEN_SHARE
    cdef float weight, prior_rate = stack.tau0 * layer.rate
    for k in range(layer.width):
        visible += theta[k] * coverage[k]
        theta[k] = (1 - even) * theta[k] + even * mass / layer.width

    # Without a cell, nothing depends on the step before.
    cdef bint settled = job.rows.cells.starts[t] == job.rows.cells.starts[t + 1]
    settled = settled and job.slow and not job.per_step
    for step in range(1, (1 if settled else STEPS_PER_ROUND * job.n_rounds) + 1):
        expect_line(&job.rows, t, theta, scale, belief.counts)
        if job.per_step:
            scale = (1 + total_of(belief.counts, layer.width)) / (
                1 / usual_scale + visible
            )
        belief.zeta_below = scale * visible / mass / stack.tau0
        if step % STEPS_PER_ROUND == 0 and not job.slow:
            for level in range(stack.n_layers - 1):
                send_up(stack, work, level, t)
            for level in range(stack.n_layers - 1, 0, -1):
                update_mean(stack, work, level, t)
                update_shapes(stack, work, level - 1, t)
        for k in range(layer.width):
            weight = belief.shapes[k] + belief.counts[k]
            theta[k] = max(
                weight * (weight / (weight + job.sparsity))
                / (prior_rate + <float> scale * coverage[k]),
                FLOOR,
            )
    for level in range(1, stack.n_layers if job.slow else 0):
        follow_below(stack, work, level, t, scale)
    return scale


cdef void filter_sequence(void* context, int64_t sequence, int worker) noexcept nogil:
    cdef FilterJob* job = <FilterJob*> context
    cdef double scale = job.start_scales[sequence]
    cdef int64_t t
    for t in range(job.stack.bounds[sequence], job.stack.bounds[sequence + 1]):
        if interrupted(job.stack.board, worker):
            return
        job.row_scales[t] = filter_row(job, &job.workers[worker], t, scale)
        scale += SCALE_GAIN * (job.row_scales[t] - scale)
        job.next_scales[t] = scale


cdef RowWork new_row_work(Arena arena, Stack* stack) except *:
    cdef RowWork work
    cdef int level, k, stride, widest = 0
    work.beliefs = <Belief*> arena.take(stack.n_layers * sizeof(Belief))
    for level in range(stack.n_layers):
        stride = stack.layers[level].stride
        widest = max(widest, stride)
        work.beliefs[level] = Belief(
            arena.floats(stride), arena.floats(stride), arena.floats(stride),
            arena.floats(stride), 0,
        )
    work.all_rows = arena.indices(widest)
    for k in range(widest):
        work.all_rows[k] = k
    return work


def filter_rows(
    path, cells, row_exposure, coverage, start_scales, int n_rounds, float sparsity,
    Team team,
):
    """Write each layer's `theta` (T, K) as its mean given the rows up to its own.

    The path must have anchors. `cells` come row by row, `row_exposure` is (T,), and
    `coverage` (T, K) is what `cover` writes. `start_scales` has one scale per sequence.
    A positive `sparsity` switches off bottom factors that expect fewer counts than
    that: the result is then no mean, but a better start for a sampler.

    Returns the scale of each row, and the scale expected after it: (T,) each.
    """
    cdef FilterJob job
    cdef int worker
    if path.anchors is None:
        raise ValueError("The filter needs a state before each sequence.")
    job.stack = stack_of(path, 0, team)
    cdef int64_t n_steps = job.stack.n_steps
    bottom = path.layers[0]
    job.rows = lines_of(
        cells, path.likelihood, row_exposure, bottom.theta, bottom.loadings
    )
    job.coverage = floats(coverage, n_steps, job.stack.layers[0].width)
    job.start_scales = double_vector(start_scales, job.stack.n_sequences)
    row_scales, next_scales = np.empty(n_steps), np.empty(n_steps)
    job.row_scales = double_vector(row_scales, n_steps)
    job.next_scales = double_vector(next_scales, n_steps)
    job.sparsity, job.slow = sparsity, path.priors.persistence is None
    job.per_step, job.n_rounds = path.priors.per_step, n_rounds
    job.workers = <RowWork*> team.arena.take(team.n_threads * sizeof(RowWork))
    for worker in range(team.n_threads):
        job.workers[worker] = new_row_work(team.arena, &job.stack)
    team.run(filter_sequence, &job, job.stack.n_sequences)
    return row_scales, next_scales
