# The stack of layers as the passes over time see it, and their common schedule.
#
# A pass is serial in time, but the bottom layer and the layers above it only need
# each other's work on the same row. So they run as two tasks, one a few rows
# behind the other. Many sequences are instead cut into groups, with a task for each.

cdef enum:
    ROWS_PER_HANDOVER = 8
    MAX_GROUPS = 256
    MIN_ROWS_IN_GROUP = 256


cdef struct Layer:
    int width
    int stride
    # In units of tau0: the weights of the layer above and of the row before in
    # theta's shape, and its rate. At the model's own start the pull is one.
    double pull
    double inertia
    double rate
    double first_rate
    double end_zeta  # zeta after a sequence's last row
    float* theta  # (T, K)
    float* loadings  # (K of the layer below, or V; K)
    float* transitions  # (K, K), [to, from]
    double* strengths  # (K,), nu
    float* anchors  # (sequences, K): the state before each sequence; or NULL


cdef struct Stack:
    int n_layers
    Layer* layers
    int64_t n_steps
    int64_t n_sequences
    int64_t* bounds
    int64_t* sequence_of_row
    double tau0
    double steady_delta  # delta in the steady state, and otherwise zero
    uint64_t key
    Board* board
    int64_t* n_rows_handed_over
    int n_groups  # zero if the layers are the tasks
    int64_t* group_starts


cdef Stack stack_of(path, uint64_t key, Team team) except *:
    """Read a Path of _model/state.py, and reset the arena."""
    cdef Arena arena = team.arena.reset()
    cdef Stack stack
    cdef Layer* layer
    cdef int level
    cdef int64_t sequence, t
    layers, anchors = path.layers, path.anchors
    cdef double* weights = double_table(path.dynamics.weights, len(layers), 4)
    cdef int64_t n_below = len(layers[0].loadings)

    stack.n_layers, stack.n_steps = len(layers), len(layers[0].theta)
    stack.tau0, stack.key, stack.board = path.priors.tau0, key, &team.board
    stack.n_sequences = len(path.bounds) - 1
    stack.bounds = integer_vector(path.bounds, stack.n_sequences + 1)
    stack.sequence_of_row = <int64_t*> arena.take(stack.n_steps * sizeof(int64_t))
    check_bounds(stack.bounds, stack.n_sequences, stack.n_steps)
    for sequence in range(stack.n_sequences):
        for t in range(stack.bounds[sequence], stack.bounds[sequence + 1]):
            stack.sequence_of_row[t] = sequence
    stack.n_rows_handed_over = <int64_t*> arena.zeroed(sizeof(int64_t))
    stack.layers = <Layer*> arena.zeroed(stack.n_layers * sizeof(Layer))
    for level in range(stack.n_layers):
        layer, source = &stack.layers[level], layers[level]
        layer.pull, layer.inertia = weights[4 * level], weights[4 * level + 1]
        layer.rate, layer.first_rate = weights[4 * level + 2], weights[4 * level + 3]
        layer.width = source.theta.shape[1]
        layer.stride = stride_of(layer.width)
        layer.theta = floats(source.theta, stack.n_steps, layer.width)
        layer.loadings = floats(source.loadings, n_below, layer.width)
        layer.transitions = floats(source.transitions, layer.width, layer.width)
        layer.strengths = double_vector(source.strengths, layer.width)
        if anchors is not None:
            layer.anchors = floats(anchors[level], stack.n_sequences, layer.width)
        n_below = layer.width
    stack.steady_delta = path.delta[0] if path.priors.steady_state else 0
    set_end_zeta(&stack, 1)
    return stack


cdef double steady_zeta(double below, Layer* layer) noexcept nogil:
    """Solve zeta = log(1 + (below + inertia zeta) / rate) by Newton's method.

    The closed form, a Lambert W of exp(-below), underflows at real scales.
    """
    cdef double rate = layer.rate, inertia = layer.inertia, step
    cdef double excess = max(inertia / rate - 1, 0.0)
    # It starts above the root, from where it falls straight to it.
    cdef double zeta = 2 * excess + min(
        sqrt(2 * below / rate), 1 + log1p(2 * below / rate)
    )
    for _ in range(50):
        step = (rate * expm1(zeta) - inertia * zeta - below) / (
            rate * expm1(zeta) + (rate - inertia)
        )
        zeta -= step
        if not step > 1e-14 * zeta:
            break
    return zeta


cdef void set_end_zeta(Stack* stack, double factor) noexcept nogil:
    cdef double below = factor * stack.steady_delta / stack.tau0
    cdef Layer* layer
    cdef int level
    if below > 0:
        for level in range(stack.n_layers):
            layer = &stack.layers[level]
            layer.end_zeta = steady_zeta(below, layer)
            below = layer.pull * layer.end_zeta


cdef int check_bounds(int64_t* bounds, int64_t n_sequences, int64_t n_steps) except -1:
    cdef int64_t sequence
    cdef bint fits = bounds[0] == 0 and bounds[n_sequences] == n_steps
    for sequence in range(n_sequences):
        fits = fits and bounds[sequence] < bounds[sequence + 1]
    if not fits:
        raise ValueError("A kernel was given sequences that do not cover its rows.")
    return 0


cdef int64_t count_tasks(Stack* stack, Arena arena) except -1:
    """Cut the sequences into groups, if those share the work better than layers do."""
    cdef int64_t size = max(stack.n_steps // MAX_GROUPS + 1, MIN_ROWS_IN_GROUP)
    cdef int64_t* starts = <int64_t*> arena.zeroed((MAX_GROUPS + 2) * sizeof(int64_t))
    cdef int64_t sequence, stop, largest = 0
    cdef int n = 0
    for sequence in range(stack.n_sequences):
        stop = stack.bounds[sequence + 1]
        if stop - starts[n] >= size or stop == stack.n_steps:
            largest = max(largest, stop - starts[n])
            n += 1
            starts[n] = stop
    stack.group_starts = starts
    stack.n_groups = n if 2 * largest <= stack.n_steps else 0
    return stack.n_groups or min(stack.n_layers, 2)


cdef inline bint is_first(Stack* stack, int64_t t) noexcept nogil:
    return t == stack.bounds[stack.sequence_of_row[t]]


cdef inline bint is_last(Stack* stack, int64_t t) noexcept nogil:
    return t + 1 == stack.bounds[stack.sequence_of_row[t] + 1]


cdef inline float* state_before(Stack* stack, Layer* layer, int64_t t) noexcept nogil:
    """Return the layer's state before row t, or NULL at the model's own start."""
    if not is_first(stack, t):
        return layer.theta + (t - 1) * layer.stride
    if layer.anchors == NULL:
        return NULL
    return layer.anchors + stack.sequence_of_row[t] * layer.stride


cdef bint keep_pace(
    Stack* stack, bint leads, int64_t n_done, int worker
) noexcept nogil:
    """Call before each row and after the last. Returns False to abandon the pass."""
    cdef int64_t n_waits = 0
    cdef int64_t n_needed = min(n_done + ROWS_PER_HANDOVER, stack.n_steps)
    if n_done % ROWS_PER_HANDOVER and n_done < stack.n_steps:
        return True
    if leads:
        atomic_set(stack.n_rows_handed_over, n_done)
    while not interrupted(stack.board, worker):
        if leads or atomic_get(stack.n_rows_handed_over) >= n_needed:
            return True
        wait_usefully(stack.board, worker, &n_waits)
    return False
