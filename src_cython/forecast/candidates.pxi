# For a row of a short sequence: the columns that might come next, and what is known of
# each. They are all that the sequence has had so far, and the best few of the others.
#
# A walk along each sequence keeps running averages of its own columns. A `frequency`
# averages whether the column occurs, over the rows that are not empty. A `level`
# averages its values over all observed rows. A missing cell leaves both as they were.
#
# The other columns are scored by the model, a product of low rank, plus the moves from
# the sequence's recent columns. Only a few rows of that product exist at a time.

cdef enum:
    QUERIES_AT_ONCE = 8

# A column whose recent frequency is below this moves nothing worth the time.
cdef float LEAST_SOURCE = 0.03


cdef struct Past:
    int n_own
    int n_features
    int n_frequencies
    int n_averages  # the frequencies, and then the levels
    double* decays
    double* weights  # behind each average
    int32_t* slots  # (V,): each column's place among the sequence's own, or -1
    int32_t* columns  # the reverse
    float* averages  # (n_averages, V), by slot
    float* updated  # scratch for one row's cells


cdef void forget(Past* past) noexcept nogil:
    cdef int i
    for i in range(past.n_own):
        past.slots[past.columns[i]] = -1
    past.n_own = 0
    memset(past.weights, 0, past.n_averages * sizeof(double))


cdef void take_in(Past* past, Sparse* cells, int64_t t, double weight) noexcept nogil:
    """Average one more row, whose values are over an exposure of `weight`."""
    cdef const int32_t* columns = cells.indices + cells.starts[t]
    cdef const double* values = cells.values + cells.starts[t]
    cdef int a, i, slot, n = cells.starts[t + 1] - cells.starts[t]
    cdef bint is_level, is_visit = False
    cdef float gain, value
    cdef float* own
    for i in range(n):
        is_visit = is_visit or values[i] > 0
        if values[i] > 0 and past.slots[columns[i]] < 0:
            past.slots[columns[i]], past.columns[past.n_own] = past.n_own, columns[i]
            for a in range(past.n_averages):
                past.averages[a * <int64_t> past.n_features + past.n_own] = 0
            past.n_own += 1
    for a in range(0 if is_visit else past.n_frequencies, past.n_averages):
        is_level = a >= past.n_frequencies
        own = past.averages + a * <int64_t> past.n_features
        past.weights[a] = past.decays[a] * past.weights[a] + (weight if is_level else 1)
        gain = (weight if is_level else 1) / past.weights[a]
        for i in range(n):
            slot, value = past.slots[columns[i]], values[i] / weight if is_level else 1
            if slot >= 0:
                past.updated[i] = own[slot]
                if values[i] > 0:
                    past.updated[i] += gain * (value - own[slot])
        for i in range(past.n_own):  # What would become denormal becomes zero.
            own[i] = (1 - gain) * own[i] if own[i] > FLOOR else 0
        for i in range(n):
            if past.slots[columns[i]] >= 0:
                own[past.slots[columns[i]]] = past.updated[i]


cdef void spread_moves(
    Past* past, int source, Sparse* moves, float* out
) noexcept nogil:
    """Write where the recent columns lead, weighted by one of their frequencies."""
    cdef float* recent = past.averages + source * <int64_t> past.n_features
    cdef float weight, total = total_of(recent, past.n_own)
    cdef int64_t j
    cdef int i, v
    memset(out, 0, past.n_features * sizeof(float))
    for i in range(past.n_own):
        if recent[i] >= LEAST_SOURCE:
            v, weight = past.columns[i], recent[i] / total
            for j in range(moves.starts[v], moves.starts[v + 1]):
                out[moves.indices[j]] += weight * <float> moves.values[j]


def list_candidates(
    cells, row_weights, bounds, queries, decays, int n_frequencies, int source,
    mixes, components, moves, int n_new, starts, columns, facts,
):
    """List the candidates after each of the rows `queries` (Q,), which must increase.

    `cells` come row by row, with NaN where one is missing, and `row_weights` (T,) is
    the rows' exposure. There is an average for each of the `decays`, and the frequency
    number `source` weighs the `moves`, which are V lines. `mixes` is (Q, K) and not
    padded, and `components` (K, V). With K = 0, only the averages are found.

    Query q's candidates are written from starts[q] to starts[q + 1] of `columns` (N,)
    and `facts` (n_decays + 2, N): its own columns, and then up to `n_new` others.
    The facts are the averages, the model's score and the moves'.
    """
    cdef Arena arena = Arena()
    cdef Past past
    cdef int width = components.shape[1], stride = stride_of(width)
    cdef int a, i, n_listed, n_factors = len(components)
    cdef int64_t n_steps = len(row_weights), n_queries = len(queries)
    cdef int64_t room = len(columns)
    cdef int64_t q, t = 0, sequence = -1, n_done = 0
    cdef Sparse rows = sparse_of(cells, n_steps), links = sparse_of(moves, width)
    cdef double* exposure = double_vector(row_weights, n_steps)
    cdef int64_t* ends = integer_vector(bounds, len(bounds))
    cdef int64_t* asked = integer_vector(queries, n_queries)
    cdef int64_t* firsts = integer_vector(starts, n_queries + 1)
    cdef int32_t* listed = <int32_t*> checked(columns, cnp.NPY_INT32, room, -1, 1)
    cdef float* out = weights_of(facts, len(decays) + 2, room)
    cdef float* left = weights_of(mixes, n_queries, n_factors)
    cdef float* right = floats(components, n_factors, width)
    check_bounds(ends, len(bounds) - 1, n_steps)
    if np.any(np.diff(queries, prepend=0, append=n_steps - 1) < 0):
        raise ValueError("A kernel was given rows that are out of order or of range.")
    if not (0 <= source < n_frequencies <= len(decays) and n_new >= 0):
        raise ValueError("A kernel was given averages that it does not have.")
    past.n_own, past.n_features = 0, width
    past.n_frequencies, past.n_averages = n_frequencies, len(decays)
    past.decays = double_vector(decays, past.n_averages)
    past.weights = <double*> arena.zeroed(past.n_averages * sizeof(double))
    past.slots = <int32_t*> memset(arena.indices(width), -1, width * sizeof(int32_t))
    past.columns, past.updated = arena.indices(width), arena.floats(width)
    past.averages = arena.floats(past.n_averages * <int64_t> width)
    cdef float* products = arena.floats(QUERIES_AT_ONCE * <int64_t> stride)
    cdef float* moved = arena.floats(stride)
    cdef float* scores = arena.floats(stride)
    cdef float* best = arena.floats(n_new)
    cdef float* model
    with nogil:
        firsts[0] = 0
        for q in range(n_queries):
            while asked[q] >= ends[sequence + 1]:
                sequence += 1
                t = ends[sequence]
                forget(&past)
            while t <= asked[q]:
                if exposure[t] > 0:
                    take_in(&past, &rows, t, exposure[t])
                t += 1
            if n_done + past.n_own + n_new > room:
                with gil:
                    raise ValueError("A kernel was given too little room.")
            n_listed, model = past.n_own, products + q % QUERIES_AT_ONCE * stride
            memcpy(listed + n_done, past.columns, n_listed * sizeof(int32_t))
            if n_factors and q % QUERIES_AT_ONCE == 0:
                multiply_rows(
                    left + q * n_factors, min(n_queries - q, QUERIES_AT_ONCE),
                    n_factors,
                    right, stride, products,
                )
            if n_factors:
                spread_moves(&past, source, &links, moved)
                for i in range(stride):
                    scores[i] = model[i] + moved[i]
                for i in range(past.n_own):
                    scores[past.columns[i]] = 0
                n_listed += select_largest(
                    scores, width, n_new, best, listed + n_done + n_listed
                )
            for a in range(past.n_averages):
                memset(out + a * room + n_done, 0, n_listed * sizeof(float))
                memcpy(
                    out + a * room + n_done, past.averages + a * <int64_t> width,
                    past.n_own * sizeof(float),
                )
            for i in range(n_listed):
                out[past.n_averages * room + n_done + i] = model[listed[n_done + i]]
                out[(past.n_averages + 1) * room + n_done + i] = (
                    moved[listed[n_done + i]]
                )
            n_done += n_listed
            firsts[q + 1] = n_done


def select_in_rows(scores, starts, int m):
    """Return (Q, m) places of the largest positive `scores` in each of Q runs, or -1.

    Run q is from starts[q] to starts[q + 1]. Equal scores go by place.
    """
    cdef int64_t q, n, n_runs = len(starts) - 1
    cdef float* x = <float*> checked(scores, cnp.NPY_FLOAT32, len(scores), -1, 1)
    cdef int64_t* firsts = integer_vector(starts, n_runs + 1)
    lengths = np.diff(starts, prepend=0, append=len(scores))
    if lengths.min() < 0:
        raise ValueError("A kernel was given runs that are out of order or of range.")
    found, arena = np.full((n_runs, m), -1, np.int64), Arena()
    cdef int64_t* out = <int64_t*> checked(found, cnp.NPY_INT64, n_runs, m, m)
    cdef float* run = (<Arena> arena).floats(lengths.max())
    cdef float* best = (<Arena> arena).floats(m)
    cdef int32_t* places = (<Arena> arena).indices(m)
    cdef int i
    with nogil:
        for q in range(n_runs):
            n = firsts[q + 1] - firsts[q]
            memcpy(run, x + firsts[q], n * sizeof(float))
            memset(run + n, 0, LANES * sizeof(float))
            for i in range(select_largest(run, n, m, best, places)):
                out[q * m + i] = firsts[q] + places[i]
    return found
