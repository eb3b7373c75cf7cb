# The backward-upward pass.
#
# A factor's customers at row t are its counts from below plus those carried back
# from row t + 1. They open CRT tables, and each table goes to one source of the
# factor's prior shape: a factor of the row before, or of the layer above. One draw
# covers both kinds of source, and only factors with customers are visited, in batches.
# Among many sources, a factor with many tables takes an urn of its own.


cdef struct Tally:
    int64_t* counts  # (T, K)
    int64_t* loading_counts  # of the layer above: (K, K above)
    int64_t* transition_counts  # (K, K)
    int64_t* initial_counts  # (K,)
    double* customers  # (T,)
    double* carried  # (T,)
    int64_t* carry
    float* transitions  # times the layer's inertia
    float* loadings  # of the layer above, times the pull
    int32_t* active
    Multinomials* dense
    FewDraws* few
    Restaurants* restaurants
    Urn* urn
    int64_t* histogram  # over the urn's categories; zero between draws
    int32_t* sources


cdef struct BackwardJob:
    Stack stack
    Tally* tallies


cdef struct Sources:
    # The factors of the row before, or of the layer above. Width 0 if there are none.
    int width
    int stride
    const float* theta
    const float* matrix  # a row for each factor of this layer
    int64_t* matrix_counts
    int64_t* counts


cdef inline void send_tables(
    Sources* sources, int64_t factor, int category, int64_t n
) noexcept nogil:
    """The categories of the second kind of source begin on a whole vector."""
    cdef int n_earlier = vectors_in(sources[0].width) * LANES
    cdef Sources* to = sources + (category >= n_earlier)
    cdef int k = category - n_earlier * (category >= n_earlier)
    to.counts[k] += n
    to.matrix_counts[factor * to.stride + k] += n


cdef inline float fill_with_sources(
    Urn* urn, Sources* sources, int64_t factor
) noexcept nogil:
    cdef int kind
    empty_urn(urn)
    for kind in range(2):
        if sources[kind].width:
            add_to_urn(
                urn, sources[kind].matrix + factor * sources[kind].stride,
                sources[kind].theta, sources[kind].width,
            )
    return close_urn(urn)


cdef inline void send_from_urn(
    Tally* tally, Sources* sources, int64_t factor, int64_t n, Stream* stream
) noexcept nogil:
    cdef Urn* urn = tally.urn
    cdef int j
    if suits_tokens(urn, n):
        draw_tokens(urn, stream, n, 0)
        for j in range(n):
            send_tables(sources, factor, urn.tokens[j], 1)
        return
    draw_histogram(urn, stream, n, tally.histogram)
    for j in range(list_positive(tally.histogram, urn.last + 1, tally.sources)):
        send_tables(
            sources, factor, tally.sources[j], tally.histogram[tally.sources[j]]
        )
        tally.histogram[tally.sources[j]] = 0


cdef inline void seat_batch(
    Tally* tally, Sources* sources, const int64_t* customers, const int32_t* factors,
    int n, double tau0, const float* totals, int64_t most, int32_t* n_tables,
    Stream* stream,
) noexcept nogil:
    """Draw a batch's tables. Too many, or those of too little weight, use the urn."""
    cdef int64_t tables[DRAW_BATCH]
    cdef double shapes[DRAW_BATCH]
    cdef int i
    for i in range(n):
        tables[i], shapes[i] = customers[factors[i]], tau0 * totals[i]
    draw_crts(stream, tally.restaurants, tables, shapes, n)
    for i in range(n):
        n_tables[i] = tables[i]
        if tables[i] > most or totals[i] < UNDERFLOWING:
            n_tables[i] = 0
            fill_with_sources(tally.urn, sources, factors[i])
            send_from_urn(tally, sources, factors[i], tables[i], stream)


cdef void send_to_few_sources(
    Tally* tally, Sources* sources, const int64_t* customers, const int32_t* factors,
    int n, double tau0, Stream* stream,
) noexcept nogil:
    cdef Multinomials* batch = tally.dense
    cdef int kind, n_earlier = vectors_in(sources[0].width)
    cdef Sources* each
    batch.n_draws, batch.n_vectors = n, n_earlier + vectors_in(sources[1].width)
    for kind in range(2):
        each = sources + kind
        if each.width:
            weigh_rows(
                batch, kind * n_earlier, each.matrix, each.stride, factors, each.theta,
                vectors_in(each.width),
            )
    seat_batch(
        tally, sources, customers, factors, n, tau0, batch.totals, MAX_BATCH_COUNT,
        batch.n_tokens, stream,
    )
    draw_multinomials(stream, batch)
    for kind in range(2):
        each = sources + kind
        add_draws(
            batch, kind * n_earlier, each.matrix_counts, each.stride, factors,
            each.counts, vectors_in(each.width),
        )


cdef void send_to_many_sources(
    Tally* tally, Sources* sources, const int64_t* customers, const int32_t* factors,
    int n, double tau0, Stream* stream,
) noexcept nogil:
    cdef FewDraws* batch = tally.few
    cdef Sources* each
    cdef int i, kind
    batch.rows, batch.n_draws = factors, n
    for kind in range(2):
        each = sources + kind
        batch.parts[kind] = Products(
            each.matrix, each.theta, each.stride, vectors_in(each.width)
        )
    weigh_lanes(batch)
    seat_batch(
        tally, sources, customers, factors, n, tau0, batch.totals, FEW_TOKENS,
        batch.n_tokens, stream,
    )
    for i in range(draw_few(stream, batch)):
        send_tables(sources, batch.token_rows[i], batch.categories[i], 1)


cdef int seat_customers(
    BackwardJob* job, int level, int64_t t, Stream* stream
) noexcept nogil:
    """Add the carried counts to row t, and list the factors that have customers."""
    cdef Layer* layer = &job.stack.layers[level]
    cdef Tally* tally = &job.tallies[level]
    cdef int64_t* counts = tally.counts + t * layer.stride
    cdef int64_t* carry = tally.carry
    cdef int64_t customers = 0, carried = 0
    cdef int k, width = layer.width
    cdef double future = job.stack.tau0 * layer.inertia * layer.end_zeta
    if is_last(&job.stack, t):
        # Nothing comes from the next sequence. In the steady state the future sends.
        memset(carry, 0, width * sizeof(int64_t))
        for k in range(width if future > 0 else 0):
            carry[k] = draw_poisson(stream, future * layer.theta[t * layer.stride + k])
    for k in range(width):
        counts[k] += carry[k]
        customers += counts[k]
        carried += carry[k]
        carry[k] = 0
    tally.customers[t], tally.carried[t] = customers, carried
    return list_positive(counts, width, tally.active)


cdef void backward_row(
    BackwardJob* job, int level, int64_t t, Stream* stream
) noexcept nogil:
    cdef Layer* layer = &job.stack.layers[level]
    cdef Layer* above = layer + 1 if level + 1 < job.stack.n_layers else NULL
    cdef Tally* tally = &job.tallies[level]
    cdef float* before = state_before(&job.stack, layer, t)
    cdef int64_t* counts = tally.counts + t * layer.stride
    cdef Sources sources[2]
    cdef double tau0 = job.stack.tau0
    cdef const int32_t* factors
    cdef int i, k, n, n_active
    cdef bint narrow

    memset(sources, 0, sizeof(sources))
    if before != NULL:
        sources[0] = Sources(
            layer.width, layer.stride, before, tally.transitions,
            tally.transition_counts, tally.carry,
        )
    if above != NULL:
        sources[1] = Sources(
            above.width, above.stride, above.theta + t * above.stride, tally.loadings,
            tally.loading_counts, job.tallies[level + 1].counts + t * above.stride,
        )
        if before == NULL:
            sources[1].matrix = above.loadings
        memset(sources[1].counts, 0, above.stride * sizeof(int64_t))
    if t > 0:
        prefetch_row(counts - layer.stride, layer.width * sizeof(int64_t))
    if t > 1:
        prefetch_row(layer.theta + (t - 2) * layer.stride, layer.width * sizeof(float))
    n_active = seat_customers(job, level, t, stream)
    if before == NULL and above == NULL:
        for i in range(n_active):
            k = tally.active[i]
            tally.initial_counts[k] += draw_crt(
                stream, counts[k], tau0 * layer.strengths[k]
            )
        return
    narrow = is_narrow(vectors_in(sources[0].width) + vectors_in(sources[1].width))
    for i in range((n_active + DRAW_BATCH - 1) // DRAW_BATCH):
        n = min(n_active - i * DRAW_BATCH, DRAW_BATCH)
        factors = tally.active + i * DRAW_BATCH
        if narrow:
            send_to_few_sources(tally, sources, counts, factors, n, tau0, stream)
        else:
            send_to_many_sources(tally, sources, counts, factors, n, tau0, stream)


cdef void backward_task(void* context, int64_t task, int worker) noexcept nogil:
    cdef BackwardJob* job = <BackwardJob*> context
    cdef Stack* stack = &job.stack
    cdef bint bottom = task == 0
    cdef int level, first = 0 if bottom else 1, stop = 1 if bottom else stack.n_layers
    cdef int64_t n_done
    cdef Stream stream
    open_stream(&stream, stack.key, task)
    for n_done in range(stack.n_steps):
        if not keep_pace(stack, bottom, n_done, worker):
            return
        for level in range(first, stop):
            backward_row(job, level, stack.n_steps - 1 - n_done, &stream)
    keep_pace(stack, bottom, stack.n_steps, worker)


cdef void backward_group(void* context, int64_t group, int worker) noexcept nogil:
    cdef BackwardJob job = (<BackwardJob*> context)[0]
    cdef int64_t* starts = job.stack.group_starts + group
    cdef int64_t t
    cdef int level
    cdef Stream stream
    job.tallies += worker * job.stack.n_layers
    for level in range(job.stack.n_layers):
        job.tallies[level].dense.n_pooled = 0  # random numbers of another group
    open_stream(&stream, job.stack.key, group)
    for t in range(starts[1] - 1, starts[0] - 1, -1):
        if t % ROWS_PER_HANDOVER == 0 and interrupted(job.stack.board, worker):
            return
        for level in range(job.stack.n_layers):
            backward_row(&job, level, t, &stream)


cdef float* scaled_copy(
    Arena arena, const float* matrix, int64_t n_items, float factor
) except NULL:
    cdef float* copy = arena.floats(n_items)
    cdef int64_t i
    for i in range(n_items):
        copy[i] = factor * matrix[i]
    return copy


cdef Tally new_tally(Stack* stack, int level, out, Arena arena) except *:
    """Return one worker's. Its three sums over the rows lie in one piece of memory."""
    cdef Layer* layer = &stack.layers[level]
    cdef Tally tally
    cdef int width = layer.width, capacity = layer.stride
    tally.counts = integers(out.counts, stack.n_steps, width)
    tally.customers = double_vector(out.customers, stack.n_steps)
    tally.carried = double_vector(out.carried, stack.n_steps)
    tally.carry = <int64_t*> arena.zeroed(layer.stride * sizeof(int64_t))
    tally.active = arena.indices(width)
    tally.transitions = scaled_copy(
        arena, layer.transitions, width * layer.stride, layer.inertia
    )
    if level + 1 < stack.n_layers:
        capacity += layer[1].stride
        tally.loadings = scaled_copy(
            arena, layer[1].loadings, width * layer[1].stride, layer.pull
        )
    tally.transition_counts = <int64_t*> arena.zeroed(
        width * (capacity + 1) * sizeof(int64_t)
    )
    tally.loading_counts = tally.transition_counts + width * layer.stride
    tally.initial_counts = tally.transition_counts + width * capacity
    tally.dense = new_multinomials(arena, NARROW)
    tally.few = <FewDraws*> arena.zeroed(sizeof(FewDraws))
    tally.restaurants = new_restaurants(arena)
    tally.urn = new_urn(arena, capacity)
    tally.histogram = <int64_t*> arena.zeroed(capacity * sizeof(int64_t))
    tally.sources = arena.indices(capacity)
    return tally


cdef void add_counts(
    int64_t* out, const int64_t* counts, int64_t n, bint keeps
) noexcept nogil:
    cdef int64_t i
    for i in range(n):
        out[i] = counts[i] + (out[i] if keeps else 0)


def backward(path, tallies, uint64_t key, Team team):
    """Send the bottom layer's counts back in time and up through the layers.

    On entry `tallies[0].counts` holds the allocated data. Writes, in each layer's
    tally: `counts` (T, K), now the customers; their row sums `customers` (T,), and
    the part of these that came from the next row, `carried` (T,);
    `transition_counts` (K, K); `initial_counts` (K,); and above the bottom,
    `loading_counts` (K below, K).
    """
    cdef BackwardJob job
    cdef Layer* layer
    job.stack = stack_of(path, key, team)
    cdef int64_t n_tasks = count_tasks(&job.stack, team.arena)
    cdef int i, width, n_layers = job.stack.n_layers
    cdef int n_tallies = n_layers * (team.n_threads if job.stack.n_groups else 1)
    job.tallies = <Tally*> team.arena.take(n_tallies * sizeof(Tally))
    for i in range(n_tallies):
        job.tallies[i] = new_tally(
            &job.stack, i % n_layers, tallies[i % n_layers], team.arena
        )
    team.run(backward_group if job.stack.n_groups else backward_task, &job, n_tasks)
    for i in range(n_tallies):
        layer, out = &job.stack.layers[i % n_layers], tallies[i % n_layers]
        width = layer.width
        add_counts(
            integers(out.transition_counts, width, width),
            job.tallies[i].transition_counts, width * layer.stride, i >= n_layers,
        )
        add_counts(
            integer_vector(out.initial_counts, width),
            job.tallies[i].initial_counts, width, i >= n_layers,
        )
        if (i + 1) % n_layers:
            out = tallies[(i + 1) % n_layers]
            add_counts(
                integers(out.loading_counts, width, layer[1].width),
                job.tallies[i].loading_counts, width * layer[1].stride, i >= n_layers,
            )
