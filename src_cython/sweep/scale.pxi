# zeta, the move that rescales delta with theta integrated out, and delta's own draw.
#
# zeta[l, t] is what layer l's counts at row t weigh on their sources. Given only
# the counts, the density of delta depends on it through zeta and a few totals.

cdef enum:
    MAX_STEPS_OUT = 8
    MAX_SHRINKS = 60

# Data without a single count say nothing about delta, and its prior is very wide.
cdef double MIN_DELTA = 1e-30
cdef double MAX_DELTA = 1e15


cdef struct ScaleMove:
    Stack stack
    double* exposure
    double* zeta  # (layers + 1, T): exposure / tau0, then each layer's zeta
    double** customers  # per layer, (T,)
    double* start_masses  # (layers, sequences)
    double* end_counts  # (layers,)
    double power
    double prior_rate
    double highest


cdef double run_zeta(
    Stack* stack, const double* exposure, double factor, double* zeta,
    double** customers,
) noexcept nogil:
    """Write zeta for `factor` times the exposure, back through each sequence.

    If given customers, returns their sum weighted by the log of theta's rates.
    """
    cdef Layer* layer
    cdef int64_t t
    cdef int level
    cdef double after = 0, total = 0, log_rate, pull, known_pull, known
    set_end_zeta(stack, factor)
    for t in range(stack.n_steps):
        zeta[t] = factor * exposure[t] / stack.tau0
    for level in range(stack.n_layers):
        layer = &stack.layers[level]
        log_rate, known_pull, known = log(layer.rate), 0, 0
        for t in range(stack.n_steps - 1, -1, -1):
            pull = zeta[t] + (layer.end_zeta if is_last(stack, t) else after)
            # Under a constant scale the recursion soon stands still.
            if pull != known_pull:
                known_pull, known = pull, log1p(pull / layer.rate)
            zeta[stack.n_steps + t] = after = known
            if customers != NULL:
                total += customers[level][t] * (known + log_rate)
        zeta += stack.n_steps
    return total


cdef double scale_density(ScaleMove* move, double log_factor) noexcept nogil:
    cdef Stack* stack = &move.stack
    cdef double factor = exp(log_factor)
    cdef double total = move.power * log_factor - move.prior_rate * factor
    cdef double* zeta
    cdef int64_t sequence
    cdef int level
    if log_factor != 0 and not MIN_DELTA <= factor * move.highest <= MAX_DELTA:
        return -INFINITY
    total -= run_zeta(stack, move.exposure, factor, move.zeta, move.customers)
    for level in range(stack.n_layers):
        zeta = move.zeta + (level + 1) * stack.n_steps
        for sequence in range(stack.n_sequences):
            total -= (
                stack.tau0 * zeta[stack.bounds[sequence]]
                * move.start_masses[level * stack.n_sequences + sequence]
            )
        if move.end_counts[level] > 0:
            total += move.end_counts[level] * log(stack.layers[level].end_zeta)
    return total


cdef double slice_scale(ScaleMove* move, double width, Stream* stream) noexcept nogil:
    """One step of slice sampling from a log factor of zero (Neal, 2003)."""
    cdef double point, level = scale_density(move, 0) + log(uniform(stream))
    cdef double low = -width * uniform(stream), high = low + width
    cdef int n_down = <int> (MAX_STEPS_OUT * uniform(stream))
    cdef int n_up = MAX_STEPS_OUT - 1 - n_down
    while n_down > 0 and scale_density(move, low) > level:
        low, n_down = low - width, n_down - 1
    while n_up > 0 and scale_density(move, high) > level:
        high, n_up = high + width, n_up - 1
    for _ in range(MAX_SHRINKS):
        point = low + (high - low) * uniform(stream)
        if scale_density(move, point) > level:
            return point
        if point < 0:
            low = point
        else:
            high = point
    return 0


cdef double start_mass(Stack* stack, int level, int64_t sequence) noexcept nogil:
    """Return the mass that a layer inherits at a sequence's first row."""
    cdef Layer* layer = &stack.layers[level]
    cdef double mass = 0
    cdef int k
    for k in range(layer.width):
        if layer.anchors != NULL:
            mass += layer.anchors[sequence * layer.stride + k]
        elif level == stack.n_layers - 1:
            mass += layer.strengths[k]
    return mass


def draw_scale_factor(path, tallies, exposure, uint64_t key, Team team):
    """Draw a factor for delta, given each tally's `customers` and `carried` (T,).

    Returns the factor, and tau0 times the top layer's new zeta, summed over the
    first rows: the rate at which nu yields counts there.
    """
    cdef ScaleMove move
    cdef Stream stream
    move.stack = stack_of(path, key, team)
    cdef Stack* stack = &move.stack
    cdef Arena arena = team.arena
    cdef int level, n_layers = stack.n_layers
    cdef int64_t t, sequence, n_steps = stack.n_steps, n_scales = len(path.delta)
    cdef double* delta = double_vector(path.delta, n_scales)
    cdef double* carried
    cdef double factor, n_carried = 0, at_start = 0
    cdef double epsilon0 = path.priors.epsilon0

    move.exposure = double_vector(exposure, n_steps)
    move.zeta = <double*> arena.take((n_layers + 1) * n_steps * sizeof(double))
    move.customers = <double**> arena.take(n_layers * sizeof(double*))
    move.start_masses = <double*> arena.take(
        n_layers * stack.n_sequences * sizeof(double)
    )
    move.end_counts = <double*> arena.zeroed(n_layers * sizeof(double))
    for level in range(n_layers):
        move.customers[level] = double_vector(tallies[level].customers, n_steps)
        carried = double_vector(tallies[level].carried, n_steps)
        for sequence in range(stack.n_sequences):
            move.start_masses[level * stack.n_sequences + sequence] = start_mass(
                stack, level, sequence
            )
            move.end_counts[level] += carried[stack.bounds[sequence + 1] - 1]
    carried = double_vector(tallies[0].carried, n_steps)
    with nogil:
        move.power, move.prior_rate, move.highest = epsilon0 * n_scales, 0, 0
        for t in range(n_steps):
            move.power += move.customers[0][t] - carried[t]
            n_carried += carried[t]
        for t in range(n_scales):
            move.prior_rate += epsilon0 * delta[t]
            move.highest = max(move.highest, delta[t])
        open_stream(&stream, key, 0)
        factor = exp(slice_scale(&move, 10 / sqrt(1 + n_carried), &stream))
        run_zeta(stack, move.exposure, factor, move.zeta, NULL)
        for sequence in range(stack.n_sequences):
            at_start += move.zeta[n_layers * n_steps + stack.bounds[sequence]]
    return factor, stack.tau0 * at_start


def draw_delta(path, tally, weights, uint64_t key):
    """Return a draw of delta given theta: one value, or one for each row.

    Reads the bottom tally's `customers` and `carried`, and `weights`, each row's
    exposure for a delta of one: (T,) each.
    """
    theta = path.layers[0].theta
    cdef int64_t t, n_steps = len(theta)
    cdef int width = theta.shape[1]
    cdef bint per_step = path.priors.per_step
    cdef double epsilon0 = path.priors.epsilon0, shape = epsilon0, rate = epsilon0
    cdef float* rows = floats(theta, n_steps, width)
    cdef double* customers = double_vector(tally.customers, n_steps)
    cdef double* carried = double_vector(tally.carried, n_steps)
    cdef double* seen = double_vector(weights, n_steps)
    result = np.empty(n_steps if per_step else 1)
    cdef double* out = double_vector(result, len(result))
    cdef Stream stream
    with nogil:
        open_stream(&stream, key, 0)
        for t in range(n_steps):
            shape += customers[t] - carried[t]
            rate += seen[t] * row_sum(rows + t * stride_of(width), width)
            if per_step or t == n_steps - 1:
                out[t * per_step] = min(
                    max(draw_gamma(&stream, shape) / rate, MIN_DELTA), MAX_DELTA
                )
                shape = rate = epsilon0
    return result
