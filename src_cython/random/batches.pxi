# Scratch memory and plain entry points for the batched draws in this folder's headers.

cdef enum:
    # Up to this width, a draw over all factors costs less than choosing some.
    NARROW = 64


cdef inline bint is_narrow(int n_vectors) noexcept nogil:
    return n_vectors <= 8 and n_vectors * LANES <= NARROW


cdef Multinomials* new_multinomials(Arena arena, int capacity) except NULL:
    cdef Multinomials* batch = <Multinomials*> arena.zeroed(sizeof(Multinomials))
    cdef int64_t n_items = <int64_t> DRAW_BATCH * capacity
    batch.weights = <float*> arena.indices(n_items)
    batch.rates = <float*> arena.indices(n_items)
    batch.counts = arena.indices(n_items)
    batch.scratch = arena.indices(n_items)
    return batch


cdef Restaurants* new_restaurants(Arena arena) except NULL:
    return <Restaurants*> arena.zeroed(sizeof(Restaurants))


cdef void draw_crts(
    Stream* stream, Restaurants* batch, int64_t* counts, const double* shapes, int n
) noexcept nogil:
    """Replace at most a batch of customer counts by their tables."""
    cdef int i
    cdef unsigned apart
    for i in range(n):
        batch.customers[i], batch.shapes[i] = count_as_double(counts[i]), shapes[i]
    apart = draw_tables(stream, batch, n)
    while apart:
        i = lowest_bit(apart)
        counts[i], batch.tables[i] = draw_crt(stream, counts[i], shapes[i]), -1
        apart &= apart - 1
    for i in range(n):
        counts[i] = counts[i] if batch.tables[i] < 0 else batch.tables[i]


cdef inline int64_t draw_poisson(Stream* stream, double rate) noexcept nogil:
    return random_poisson(&stream.bitgen, min(rate, 1e15))


cdef void add_poissons(
    Stream* stream, float* rates, int64_t n, int64_t* counts
) noexcept nogil:
    """Add draws to a whole number of vectors of counts. The rates are overwritten."""
    cdef int32_t drawn[POISSON_BATCH]
    cdef int i, size, n_huge
    while n > 0:
        size, n_huge = min(n, POISSON_BATCH), 0
        for i in range(size):
            n_huge += rates[i] > MAX_BATCH_COUNT
        for i in range(size if n_huge else 0):
            if rates[i] > MAX_BATCH_COUNT:
                counts[i] += draw_poisson(stream, rates[i])
                rates[i] = 0
        draw_poissons(stream, rates, size, drawn)
        for i in range(size):
            counts[i] += drawn[i]
        rates, counts, n = rates + size, counts + size, n - size


def draw_poisson_counts(rates, uint64_t key):
    """Return a draw for each of the padded rates (1, n), which are overwritten."""
    cdef int n = rates.shape[1]
    cdef Stream stream
    result = np.zeros(stride_of(n), np.int64)
    open_stream(&stream, key, 0)
    add_poissons(
        &stream, floats(rates, 1, n), stride_of(n), integer_vector(result, stride_of(n))
    )
    return result[:n]


def draw_table_counts(customers, shapes, uint64_t key):
    """Return a draw of CRT(customers, shape) for each of two vectors' entries."""
    cdef Stream stream
    cdef Arena arena = Arena()
    cdef Restaurants* batch = new_restaurants(arena)
    cdef int64_t i, n = len(customers)
    result = np.array(customers, np.int64)
    cdef int64_t* out = integer_vector(result, n)
    cdef double* weights = double_vector(shapes, n)
    open_stream(&stream, key, 0)
    for i in range(0, n, DRAW_BATCH):
        draw_crts(&stream, batch, out + i, weights + i, min(n - i, DRAW_BATCH))
    return result
