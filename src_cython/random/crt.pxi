# Chinese restaurant table (CRT) counts: customer i = 0, 1, ... opens a table with
# chance p_i = a / (a + i).
#
# This draws one count; tables.h draws a batch of those whose shape is small.
# The first customers flip coins, a vector at a time. Later ones come in blocks.
# In a block that ends at customer e, everybody has the chance p_e, which one
# binomial settles, and a small extra chance, which is found by skipping ahead.
# The cost grows as sqrt(a) log(n) for n customers, and the draw is exact.
#
# That could take seconds for a huge shape. But a count that varies so much is a skewed
# normal, to about 1e-6 in probability: closer than its single-precision shape is.

cdef enum:
    MAX_FLIPS = 1024
    NORMAL_FROM = 10000  # the variance of the count


cdef inline int64_t draw_binomial(Stream* stream, int64_t n, double p) noexcept nogil:
    cdef binomial_t setup
    setup.has_binomial = 0
    return random_binomial(&stream.bitgen, min(p, 1.0), n, &setup)


cdef int64_t draw_block_tables(
    Stream* stream, int64_t first, int64_t last, double shape
) noexcept nogil:
    cdef double bound, seat = first
    cdef int64_t extra = 0
    while seat < last:
        # The extra chance falls with the seat, so its present value bounds it.
        bound = (last - seat) / (shape + seat)
        seat += floor(log(uniform(stream)) / log1p(-bound * shape / last))
        if seat < last and uniform(stream) * bound * (shape + seat) < last - seat:
            extra += 1
        seat += 1
    return extra + draw_binomial(
        stream, last - first + 1 - extra, shape / (shape + last)
    )


cdef int64_t draw_skewed_tables(Stream* stream, int64_t n, double shape) noexcept nogil:
    """Use Cornish and Fisher's expansion, or return zero if the variance is small."""
    # The sums of p_i, of its square and of its cube, by the midpoint rule.
    cdef double start = shape - 0.5, first = shape / start, last = shape / (start + n)
    cdef double mean = shape * log1p(n / start)
    cdef double squares = n * first * last
    cdef double cubes = squares * (first + last) / 2
    cdef double variance = mean - squares
    if variance < NORMAL_FROM:
        return 0
    cdef double skew = (mean - 3 * squares + 2 * cubes) / variance
    cdef double z = random_standard_normal(&stream.bitgen)
    return <int64_t> (mean + sqrt(variance) * z + skew * (z * z - 1) / 6 + 0.5)


cdef inline int64_t draw_crt(Stream* stream, int64_t n, double shape) noexcept nogil:
    if n <= 1:
        return n
    shape = max(shape, MIN_SHAPE)
    cdef int64_t last, seated = min(n, MAX_FLIPS)
    cdef int64_t tables
    if min(n, shape) > MAX_FLIPS:  # which keeps the midpoint rule precise
        tables = draw_skewed_tables(stream, n, shape)
        if tables:
            return tables
    tables = 1 + flip_tables(stream, seated, shape)
    while seated < n:
        last = <int64_t> min(seated + 3 * (shape + seated) / sqrt(shape), n - 1.0)
        tables += draw_block_tables(stream, seated, last, shape)
        seated = last + 1
    return tables
