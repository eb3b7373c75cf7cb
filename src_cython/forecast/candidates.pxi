# For a row of a short sequence: the columns that might come next, and what is known of
# each. They are all that the sequence has had so far, and the best few of the others.
#
# A walk along each sequence keeps running averages of its own columns. A `frequency`
# averages whether the column occurs, over the rows that are not empty. A `level`
# averages its values over all observed rows. A missing cell leaves both as they were.
#
# The other columns are ranked by a score. It adds up the model's share, a product of
# low rank, and two kinds of link from the sequence's own columns: to those that follow
# them, and to their neighbours. Only a few rows of scores exist at a time.

cdef enum:
    QUERIES_AT_ONCE = 8
    N_SCORES = 4  # the model's, the followers', the neighbours', and the whole

# A column whose weight as a source is below this leads to nothing worth the time.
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


cdef inline float at_least_zero(float x) noexcept nogil:
    return x if x > 0 else 0


cdef double padded_total(const float* x, int stride) noexcept nogil:
    """Add up a padded row. Separate partial sums let the compiler use vectors."""
    cdef float parts[PADDING]
    cdef int first, i
    memset(parts, 0, sizeof(parts))
    for first in range(stride // PADDING):
        for i in range(PADDING):
            parts[i] += x[first * PADDING + i]
    return total_of(parts, PADDING)


cdef void follow_links(
    Past* past, const float* sources, Sparse* links, float* out
) noexcept nogil:
    """Write the mean of the own columns' links, weighted by `sources`, by slot."""
    cdef float weight, total = total_of(sources, past.n_own)
    cdef int64_t j
    cdef int i, v
    memset(out, 0, past.n_features * sizeof(float))
    for i in range(past.n_own):
        if sources[i] >= LEAST_SOURCE:
            v, weight = past.columns[i], sources[i] / total
            for j in range(links.starts[v], links.starts[v + 1]):
                out[links.indices[j]] += weight * <float> links.values[j]


def list_candidates(
    cells, row_weights, bounds, queries, n_seen, decays, int n_frequencies, scoring,
    starts, columns, facts, totals, all_scores,
):
    """List the candidates after each of the rows `queries` (Q,), which must not fall.

    Where `n_seen` (Q,) is zero, the query is the row before a sequence, and sees none.
    `cells` come row by row, with NaN where one is missing, and `row_weights` (T,) is
    the rows' exposure. There is an average for each of the `decays`. `scoring` is a
    Scoring of _forecasting/panel/candidates.py. With no factors in it, only the
    averages are found.

    Query q's candidates are written from starts[q] to starts[q + 1] of `columns` (N,)
    and `facts` (n_decays + N_SCORES, N): its own columns, then the `n_new` best others,
    and then the `n_extra` best of the rest that are allowed. `totals` (Q,) gets the sum
    of the scores of all columns but its own, and `all_scores` (Q, V), unless it is
    None, those scores.
    """
    cdef Arena arena = Arena()
    cdef Past past
    cdef int width = scoring.components.shape[1], stride = stride_of(width)
    cdef int a, i, n_listed, n_factors = len(scoring.components)
    cdef int n_new = scoring.n_new, n_extra = scoring.n_extra
    if scoring.allowed.all():  # One selection then finds both kinds.
        n_new, n_extra = n_new + n_extra, 0
    cdef int follower_source = scoring.follower_source
    cdef int neighbour_source = scoring.neighbour_source
    cdef int64_t n_steps = len(row_weights), n_queries = len(queries)
    cdef int64_t room = len(columns), n_tables = len(scoring.trends)
    cdef int64_t q, t = 0, sequence = -1, n_done = 0
    cdef Sparse rows = sparse_of(cells, n_steps)
    cdef Sparse followers = sparse_of(scoring.followers, width)
    cdef Sparse neighbours = sparse_of(scoring.neighbours, width)
    cdef double* exposure = double_vector(row_weights, n_steps)
    cdef int64_t* ends = integer_vector(bounds, len(bounds))
    cdef int64_t* asked = integer_vector(queries, n_queries)
    cdef int64_t* seen = integer_vector(n_seen, n_queries)
    cdef int64_t* tables = integer_vector(scoring.table_of_query, n_queries)
    cdef int64_t* firsts = integer_vector(starts, n_queries + 1)
    cdef double* sums = double_vector(totals, n_queries)
    cdef int32_t* listed = <int32_t*> checked(columns, cnp.NPY_INT32, room, -1, 1)
    cdef float* out = weights_of(facts, len(decays) + N_SCORES, room)
    cdef float* left = weights_of(scoring.mixes, n_queries, n_factors)
    cdef float* right = floats(scoring.components, n_factors, width)
    cdef float* trends = floats(scoring.trends, n_tables, width)
    cdef float* popular = floats(scoring.popular, n_tables, width)
    cdef float* allowed = floats(scoring.allowed, 1, width)
    cdef float* dense = NULL
    if all_scores is not None:
        dense = weights_of(all_scores, n_queries, width)
    cdef float of_model = scoring.weights.model
    cdef float of_followers = scoring.weights.followers
    cdef float of_neighbours = scoring.weights.neighbours
    check_bounds(ends, len(bounds) - 1, n_steps)
    if np.any(np.diff(queries + (n_seen == 0), prepend=0, append=n_steps - 1) < 0):
        raise ValueError("A kernel was given rows that are out of order or of range.")
    if np.any((scoring.table_of_query < 0) | (scoring.table_of_query >= n_tables)):
        raise ValueError("A kernel was given trends that it does not have.")
    if not (
        0 <= follower_source < n_frequencies <= len(decays)
        and 0 <= neighbour_source < n_frequencies
        and min(scoring.n_new, scoring.n_extra) >= 0
    ):
        raise ValueError("A kernel was given averages that it does not have.")
    past.n_own, past.n_features = 0, width
    past.n_frequencies, past.n_averages = n_frequencies, len(decays)
    past.decays = double_vector(decays, past.n_averages)
    past.weights = <double*> arena.zeroed(past.n_averages * sizeof(double))
    past.slots = <int32_t*> memset(arena.indices(width), -1, width * sizeof(int32_t))
    past.columns, past.updated = arena.indices(width), arena.floats(width)
    past.averages = arena.floats(past.n_averages * <int64_t> width)
    cdef float* products = arena.floats(QUERIES_AT_ONCE * <int64_t> stride)
    cdef float* following = arena.floats(stride)
    cdef float* near = arena.floats(stride)
    cdef float* roots = arena.floats(stride)
    cdef float* scores = arena.floats(stride)  # A column's is zeroed once it is listed.
    cdef float* listed_scores
    cdef float* model
    cdef float* trend
    cdef float* usual
    cdef float* fact
    cdef int32_t* chosen
    with nogil:
        firsts[0] = 0
        for q in range(n_queries):
            while asked[q] + (seen[q] == 0) >= ends[sequence + 1]:
                sequence += 1
                t = ends[sequence]
                forget(&past)
            while t <= asked[q]:
                if exposure[t] > 0:
                    take_in(&past, &rows, t, exposure[t])
                t += 1
            if n_done + past.n_own + n_new + n_extra > room:
                with gil:
                    raise ValueError("A kernel was given too little room.")
            n_listed, chosen = past.n_own, listed + n_done
            memcpy(chosen, past.columns, n_listed * sizeof(int32_t))
            listed_scores = out + (past.n_averages + N_SCORES - 1) * room + n_done
            memset(listed_scores, 0, n_listed * sizeof(float))
            model = products + q % QUERIES_AT_ONCE * stride
            if n_factors and q % QUERIES_AT_ONCE == 0:
                multiply_rows(
                    left + q * n_factors, min(n_queries - q, QUERIES_AT_ONCE),
                    n_factors,
                    right, stride, products,
                )
            if n_factors:
                fact = past.averages + follower_source * <int64_t> width
                follow_links(&past, fact, &followers, following)
                fact = past.averages + neighbour_source * <int64_t> width
                for i in range(past.n_own):
                    roots[i] = sqrtf(fact[i])
                follow_links(&past, roots, &neighbours, near)
                trend, usual = trends + tables[q] * stride, popular + tables[q] * stride
                for i in range(stride):
                    scores[i] = usual[i] + trend[i] * (
                        of_model * model[i]
                        + of_followers * following[i]
                        + of_neighbours * at_least_zero(near[i])
                    )
                for i in range(n_listed):
                    listed_scores[i] = scores[chosen[i]]
                    scores[chosen[i]] = 0
                sums[q] = padded_total(scores, stride)
                if dense != NULL:
                    memcpy(dense + q * width, scores, width * sizeof(float))
                n_listed += select_largest(
                    scores, width, n_new, listed_scores + n_listed, chosen + n_listed
                )
            if n_factors and n_extra:
                for i in range(past.n_own, n_listed):
                    scores[chosen[i]] = 0
                for i in range(stride):
                    scores[i] *= allowed[i]
                n_listed += select_largest(
                    scores, width, n_extra, listed_scores + n_listed, chosen + n_listed
                )
            for a in range(past.n_averages):
                fact = out + a * room + n_done
                memset(fact, 0, n_listed * sizeof(float))
                memcpy(
                    fact, past.averages + a * <int64_t> width,
                    past.n_own * sizeof(float),
                )
            fact = out + past.n_averages * room + n_done
            for i in range(n_listed):
                fact[i] = model[chosen[i]]
                fact[room + i] = following[chosen[i]]
                fact[2 * room + i] = at_least_zero(near[chosen[i]])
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
