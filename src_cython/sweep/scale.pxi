# zeta, and the density of delta and the dynamics with theta integrated out.
#
# zeta[l, t] is what layer l's counts at row t weigh on their sources. Given only the
# counts, that density depends on them through zeta and a few totals, and is a sum over
# the sequences. `slice_scales` samples from it, for _inference/scale_move.py.

cdef enum:
    MEMO_ROWS = 256
    MAX_SHRINKS = 60  # by when a slice is narrower than a double can tell


cdef struct Totals:
    # One layer's counts, and the terms of the density that it last gave.
    double* customers  # (T,)
    double* start_masses  # (sequences,)
    double n_up  # tables that went to the layer above, but for the model's start
    double n_back  # tables that went to the row before
    double n_future  # those of them that came from beyond the end
    double density


cdef double run_zeta(
    Stack* stack, int level, double* zeta, const double* customers
) noexcept nogil:
    """Write a layer's zeta behind that of the layer below, back through each sequence.

    If given customers, returns their sum weighted by the log of theta's rates.
    """
    cdef Layer* layer = &stack.layers[level]
    cdef double* own = zeta + stack.n_steps
    cdef double pull = (layer - 1).pull if level else 1, log_rate = log(layer.rate)
    cdef double after, load, total = 0
    # Under a constant scale, all sequences repeat the same values from their ends, and
    # these soon stand still. So each distance from the end remembers its latest.
    cdef double loads[MEMO_ROWS]
    cdef double known[MEMO_ROWS]
    cdef bint anew = layer.anchors == NULL
    cdef int64_t sequence, first, last, t, i
    for i in range(MEMO_ROWS):
        loads[i] = known[i] = 0
    for sequence in range(stack.n_sequences):
        first, last = stack.bounds[sequence], stack.bounds[sequence + 1] - 1
        after = layer.end_zeta
        for t in range(last, first + anew - 1, -1):
            load = pull * zeta[t] + layer.inertia * after
            i = min(last - t, MEMO_ROWS - 1)
            if load != loads[i]:
                loads[i], known[i] = load, log1p(load / layer.rate)
            own[t] = after = known[i]
            if customers != NULL:
                total += customers[t] * (after + log_rate)
        if anew:
            own[first] = log1p((zeta[first] + layer.inertia * after) / layer.first_rate)
            if customers != NULL:
                total += customers[first] * (own[first] + log(layer.first_rate))
    return total


cdef void run_zetas(Stack* stack, const double* exposure, double* zeta) noexcept nogil:
    cdef int64_t t
    cdef int level
    for t in range(stack.n_steps):
        zeta[t] = exposure[t] / stack.tau0
    for level in range(stack.n_layers):
        run_zeta(stack, level, zeta + level * stack.n_steps, NULL)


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


cdef class ScaleDensity:
    """The log-likelihood of some rows' counts, as a function of the scales.

    Reads the tallies as `backward` leaves them, and `exposure` (T,). It includes a
    `share` of delta's log prior. It lives in the team's scratch memory, so only until
    that team's next kernel.
    """

    cdef Stack stack
    cdef Totals* totals
    cdef double* exposure
    cdef double* zeta  # (layers + 1, T): exposure / tau0, then each layer's zeta
    cdef double n_counts, prior_shape, prior_rate
    cdef object owners

    def __init__(self, path, tallies, exposure, double share, Team team):
        self.owners = path, tallies, exposure, team
        cdef int64_t i, n_deltas = len(path.delta)
        cdef double* delta = double_vector(path.delta, n_deltas)
        cdef double weight = share * path.priors.epsilon0
        self.prior_shape, self.prior_rate = weight * n_deltas, 0
        for i in range(n_deltas):
            self.prior_rate += weight * delta[i]
        self.stack = stack_of(path, 0, team)
        cdef int64_t n_steps = self.stack.n_steps, n_layers = self.stack.n_layers
        self.exposure = double_vector(exposure, n_steps)
        self.zeta = <double*> team.arena.take((n_layers + 1) * n_steps * sizeof(double))
        self.totals = <Totals*> team.arena.zeroed(n_layers * sizeof(Totals))
        for level in range(n_layers):
            self.add_up(level, tallies[level], team.arena)

    cdef int add_up(self, int level, tally, Arena arena) except -1:
        cdef Stack* stack = &self.stack
        cdef Layer* layer = &stack.layers[level]
        cdef Totals* totals = &self.totals[level]
        cdef double* carried = double_vector(tally.carried, stack.n_steps)
        cdef double from_below = 0, at_starts = 0
        cdef int64_t i, t
        totals.customers = double_vector(tally.customers, stack.n_steps)
        totals.start_masses = <double*> arena.take(stack.n_sequences * sizeof(double))
        for t in range(stack.n_steps):
            from_below += totals.customers[t] - carried[t]
        for i in range(stack.n_sequences):
            totals.start_masses[i] = start_mass(stack, level, i)
            totals.n_future += carried[stack.bounds[i + 1] - 1]
            at_starts += totals.customers[stack.bounds[i]] - carried[stack.bounds[i]]
        totals.n_back = totals.n_future + tally.transition_counts.sum()
        if level:
            (totals - 1).n_up = from_below - at_starts * (layer.anchors == NULL)
        else:
            self.n_counts = from_below
        return 0

    def __call__(self, list point, int lowest):
        """Return the log-likelihood, and the rate at which nu yields counts.

        `point` is the log of a factor for delta, then `Dynamics.coordinates` if those
        are learned. The layers below `lowest` must be as in the call before.
        """
        cdef Stack* stack = &self.stack
        cdef Layer* layer = stack.layers
        cdef double factor = exp(point[0]), total = -self.prior_rate * factor
        total += (self.n_counts + self.prior_shape) * <double> point[0]
        cdef double* top = self.zeta + stack.n_layers * stack.n_steps
        cdef double at_starts = 0
        cdef int64_t t
        cdef int level
        cdef bint learned = len(point) > 1
        for level in range(len(point) // 2):
            layer.pull = layer.rate / (1 + exp(point[2 * level + 1]))
            layer.inertia = layer.rate - layer.pull
            layer[1].inertia = layer[1].rate = layer.pull * exp(point[2 * level + 2])
            layer += 1
        with nogil:
            set_end_zeta(stack, factor)
            for t in range(0 if lowest else stack.n_steps):
                self.zeta[t] = factor * self.exposure[t] / stack.tau0
            for level in range(stack.n_layers):
                if level >= lowest:
                    self.totals[level].density = self.of_layer(level, learned)
                total += self.totals[level].density
            for t in range(stack.n_sequences):
                at_starts += top[stack.bounds[t]]
        return total, stack.tau0 * at_starts

    cdef double of_layer(self, int level, bint learned) noexcept nogil:
        cdef Stack* stack = &self.stack
        cdef Layer* layer = &stack.layers[level]
        cdef Totals* totals = &self.totals[level]
        cdef double* zeta = self.zeta + level * stack.n_steps
        cdef double total = -run_zeta(stack, level, zeta, totals.customers)
        cdef double weight = 1 if layer.anchors == NULL else layer.inertia
        cdef int64_t i
        zeta, weight = zeta + stack.n_steps, stack.tau0 * weight
        for i in range(stack.n_sequences):
            total -= weight * zeta[stack.bounds[i]] * totals.start_masses[i]
        if totals.n_future > 0:
            total += totals.n_future * log(layer.end_zeta)
        if learned:
            total += totals.n_back * log(layer.inertia)
        if learned and level + 1 < stack.n_layers:
            total += totals.n_up * log(layer.pull)
        return total


cdef double with_prior(density, list point, int lowest, double* initial_rate) except *:
    """Add a uniform prior for each persistence, which is moved by its log-odds."""
    cdef double total, odds
    total, initial_rate[0] = density(point, lowest)
    for odds in point[1::2]:
        total += odds - 2 * log1p(exp(odds))
    return total


def slice_scales(density, list point, list bounds, list widths, uint64_t key):
    """Slice-sample each coordinate of `point` in place, from a first interval's width.

    `density` acts as a ScaleDensity. Returns its rate for nu at the new point.
    """
    cdef Stream stream
    cdef double initial_rate, here, tried, low, high, height, width
    cdef double found = with_prior(density, point, 0, &initial_rate)
    cdef int place
    open_stream(&stream, key, 0)
    for place in range(len(point)):
        here, width = point[place], widths[place]
        low, height = here - width * uniform(&stream), found + log(uniform(&stream))
        high = min(low + width, <double> bounds[place][1])
        low = max(low, <double> bounds[place][0])
        for _ in range(MAX_SHRINKS):
            point[place] = tried = low + (high - low) * uniform(&stream)
            found = with_prior(density, point, place // 2, &initial_rate)
            if found > height:
                break
            low, high = (tried, high) if tried < here else (low, tried)
        else:
            point[place] = here
            found = with_prior(density, point, place // 2, &initial_rate)
    return initial_rate


def count_and_mass(theta, tally, weights):
    """Return each row's count, and the mass of theta that was exposed: (2, T).

    Reads the bottom tally's `customers` and `carried`, and `weights`, each row's
    exposure for a delta of one: (T,) each.
    """
    cdef int64_t t, n_steps = len(theta)
    cdef int width = theta.shape[1]
    cdef float* rows = floats(theta, n_steps, width)
    cdef double* customers = double_vector(tally.customers, n_steps)
    cdef double* carried = double_vector(tally.carried, n_steps)
    cdef double* seen = double_vector(weights, n_steps)
    result = np.empty((2, n_steps))
    cdef double* out = double_table(result, 2, n_steps)
    with nogil:
        for t in range(n_steps):
            out[t] = customers[t] - carried[t]
            out[n_steps + t] = seen[t] * row_sum(rows + t * stride_of(width), width)
    return result
