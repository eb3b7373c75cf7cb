# Multinomial draws whose weights are products of two vectors.
#
# An urn is filled with one or two such products, end to end. A small count is
# drawn as a list of tokens (search.h), and a larger one as a histogram. From a
# large count, the categories that expect many tokens are first split off by
# binomials, so the cost stays bounded.

cdef enum:
    TOKEN_BATCH = 1024
    HISTOGRAM_FROM = 48  # tokens in a draw
    SPLIT_FROM = 400
    HEAVY_FROM = 44  # tokens expected in a category

cdef float UNDERFLOWING = 1e-25


cdef struct Urn:
    int n_parts
    const float* left[2]
    const float* right[2]
    int widths[2]
    int n_vectors
    int last  # the last category; the second part begins on a whole vector
    float total
    float bounds[PADDING]
    float* running
    int32_t* tokens  # room for two batches
    # Scratch for splitting:
    float* weights
    float* kept
    int32_t* heavy
    double* mass_from


cdef Urn* new_urn(Arena arena, int capacity) except NULL:
    cdef Urn* urn = <Urn*> arena.zeroed(sizeof(Urn))
    cdef int i
    urn.running = arena.floats(capacity)
    urn.tokens = arena.indices(2 * TOKEN_BATCH)
    urn.weights = arena.floats(capacity)
    urn.kept = arena.floats(capacity)
    urn.heavy = arena.indices(capacity)
    urn.mass_from = <double*> arena.take((capacity + 1) * sizeof(double))
    for i in range(capacity):
        urn.kept[i] = 1
    return urn


cdef inline void empty_urn(Urn* urn) noexcept nogil:
    urn.n_parts = urn.n_vectors = 0


cdef inline void add_to_urn(
    Urn* urn, const float* left, const float* right, int width
) noexcept nogil:
    urn.left[urn.n_parts], urn.right[urn.n_parts] = left, right
    urn.widths[urn.n_parts] = width
    urn.n_parts += 1
    urn.last = urn.n_vectors * LANES + width - 1
    run_products(left, right, vectors_in(width), urn.running, urn.n_vectors)
    urn.n_vectors += vectors_in(width)


cdef inline float close_urn(Urn* urn) noexcept nogil:
    """Return the sum of the weights."""
    urn.total = close_running(urn.running, urn.n_vectors, urn.bounds)
    return urn.total


cdef inline float fill_urn(
    Urn* urn, const float* left, const float* right, int width
) noexcept nogil:
    """Fill the urn with one product, and return the sum of its weights."""
    empty_urn(urn)
    add_to_urn(urn, left, right, width)
    return close_urn(urn)


cdef void normalise_weights(Urn* urn) noexcept nogil:
    """Write the weights as shares, using double precision. All zero counts as equal."""
    cdef double scale, bias = 0, total = urn.total
    cdef float* out = urn.weights
    cdef const float* left
    cdef const float* right
    cdef int part, k, n = 0
    if total < UNDERFLOWING:
        total = 0
        for part in range(urn.n_parts):
            n += urn.widths[part]
            for k in range(urn.widths[part]):
                total += <double> urn.left[part][k] * urn.right[part][k]
        if total == 0:
            total, bias = 1, 1.0 / n
    scale = 1 / total
    memset(out, 0, urn.n_vectors * LANES * sizeof(float))
    for part in range(urn.n_parts):
        left, right = urn.left[part], urn.right[part]
        for k in range(urn.widths[part]):
            out[k] = scale * left[k] * right[k] + bias
        out += vectors_in(urn.widths[part]) * LANES


cdef int64_t split_heavy(
    Urn* urn, Stream* stream, int64_t n, int64_t* histogram
) noexcept nogil:
    """Draw the heavy categories' counts, and return the tokens left in the urn."""
    cdef int i, k, n_heavy
    cdef int64_t drawn
    normalise_weights(urn)
    n_heavy = list_above(urn.weights, urn.last + 1, HEAVY_FROM / <double> n, urn.heavy)
    for i in range(n_heavy):
        urn.kept[urn.heavy[i]] = 0
    run_products(urn.weights, urn.kept, urn.n_vectors, urn.running, 0)
    urn.mass_from[n_heavy] = close_urn(urn)
    for i in range(n_heavy - 1, -1, -1):
        urn.kept[urn.heavy[i]] = 1
        urn.mass_from[i] = urn.mass_from[i + 1] + urn.weights[urn.heavy[i]]
    for i in range(n_heavy):
        k = urn.heavy[i]
        drawn = draw_binomial(stream, n, urn.weights[k] / urn.mass_from[i])
        histogram[k] += drawn
        n -= drawn
    return n


cdef inline bint suits_tokens(Urn* urn, int64_t n) noexcept nogil:
    return n < HISTOGRAM_FROM and urn.total >= UNDERFLOWING


cdef inline void draw_tokens(
    Urn* urn, Stream* stream, int n, int offset
) noexcept nogil:
    """Write at most a batch of tokens to tokens[offset:]."""
    search_tokens(
        stream, urn.running, urn.n_vectors, urn.bounds, urn.last, n,
        urn.tokens + offset, NULL,
    )


cdef void draw_histogram(
    Urn* urn, Stream* stream, int64_t n, int64_t* histogram
) noexcept nogil:
    """Add a draw to the histogram. The first batch of tokens is left alone."""
    if n >= SPLIT_FROM or urn.total < UNDERFLOWING:
        n = split_heavy(urn, stream, n, histogram)
    while n > 0:
        search_tokens(
            stream, urn.running, urn.n_vectors, urn.bounds, urn.last,
            min(n, TOKEN_BATCH), urn.tokens + TOKEN_BATCH, histogram,
        )
        n -= TOKEN_BATCH
