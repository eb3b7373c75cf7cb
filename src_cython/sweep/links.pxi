# From an observed value x > 0 to the Poisson count n behind it, given n's rate.
#
#   POISSON    x = n
#   BERNOULLI  x = 1 when n >= 1
#   GAMMA      x ~ Gamma(n, r), so P(n | x) is proportional to z^n / (n! (n - 1)!)
#              with z = rate * r * x
#   BURSTS     x is the sum of n logarithmic draws, so n is CRT(x, rate / q), with
#              one q = -log(1 - p) for each column
#
# The draws add log p(x) + rate to `evidence`. A zero has log p = -rate under all
# four, so allocate completes the log-likelihood by subtracting the total rate.

cdef enum:
    POISSON = 0
    BERNOULLI = 1
    GAMMA = 2
    BURSTS = 3
    N_LINKS = 4

cdef double MAX_RATE = 1e13
cdef double MIN_RATE = 1e-200


cdef struct Link:
    int kind
    const double* parameters  # GAMMA: r. BURSTS: each column's q.


cdef Link link_of(likelihood, int64_t n_features) except *:
    """Read `code` and `link_parameters`, which the likelihood keeps alive."""
    cdef int kind = likelihood.code
    if not 0 <= kind < N_LINKS:
        raise ValueError(f"A kernel was given the unknown link code {kind}.")
    cdef int64_t size = n_features if kind == BURSTS else kind == GAMMA
    return Link(kind, double_vector(likelihood.link_parameters, size))


cdef int64_t draw_positive_poisson(
    Stream* stream, double rate, double* evidence
) noexcept nogil:
    cdef int64_t n = 0
    if rate > 10:
        evidence[0] += rate + log1p(-exp(-rate))
        while n == 0:
            n = draw_poisson(stream, rate)
        return n
    cdef double total = expm1(rate), term = rate
    cdef double rest = uniform(stream) * total - term
    evidence[0] += log(total)
    n = 1
    while rest > 0 and term > 1e-17 * total:
        n += 1
        term *= rate / n
        rest -= term
    return n


cdef int64_t draw_bessel(Stream* stream, double z, double* evidence) noexcept nogil:
    """Invert the distribution over the terms that matter, around its mode."""
    cdef double mode = floor(0.5 + sqrt(0.25 + z))
    cdef double n = mode, term = 1, total = 1
    while term > 1e-12:
        term *= z / (n * (n + 1))
        total += term
        n += 1
    cdef double last = n
    n, term = mode, 1
    while n > 1 and term > 1e-12:
        term *= n * (n - 1) / z
        total += term
        n -= 1
    evidence[0] += log(total * mode) + mode * log(z) - 2 * lgamma(mode + 1)
    cdef double rest = uniform(stream) * total - term
    while rest > 0 and n < last:
        term *= z / (n * (n + 1))
        rest -= term
        n += 1
    return <int64_t> n


cdef inline double burst_evidence(double x, double shape) noexcept nogil:
    """Leaves out x log(p) - log(x!), which needs no pass over the cells."""
    cdef double product = shape
    cdef int i
    if x > 8 and shape > 1e6 * x:  # where the difference below would be all rounding
        return x * (log(shape) + 0.5 * (x - 1) / shape)
    if x > 8:
        return lgamma(x + shape) - lgamma(shape)
    for i in range(1, <int> x):
        product *= shape + i
    return log(product)


cdef void draw_hidden_counts(
    Stream* stream, Restaurants* restaurants, Link link, const double* values,
    double* rates, const int32_t* columns, int n_cells, int64_t* out, double* evidence,
) noexcept nogil:
    """For at most a batch of cells, under any link but POISSON. Overwrites rates."""
    cdef double scaled
    cdef int i
    for i in range(n_cells):
        rates[i] = max(rates[i], MIN_RATE)
        if link.kind == BERNOULLI:
            out[i] = draw_positive_poisson(stream, rates[i], evidence)
        elif link.kind == GAMMA:
            scaled = link.parameters[0] * values[i]
            evidence[0] -= scaled + log(values[i])
            out[i] = draw_bessel(
                stream, min(max(rates[i] * scaled, MIN_RATE), MAX_RATE * 1e3), evidence
            )
        else:
            out[i] = <int64_t> values[i]
            rates[i] = min(rates[i] / link.parameters[columns[i]], 1e25)
            evidence[0] += burst_evidence(values[i], rates[i])
    if link.kind == BURSTS:
        draw_crts(stream, restaurants, out, rates, n_cells)


cdef inline double expected_count(
    Link link, double x, double rate, int64_t column
) noexcept nogil:
    """For the links under which the count is hidden."""
    cdef double z
    if link.kind == BERNOULLI:
        return -rate / expm1(-rate) if rate > 1e-8 else 1.0
    if link.kind == BURSTS:  # the sum of z / (z + i), by the midpoint rule
        z = rate / link.parameters[column]
        return 1 + z * log1p((x - 1) / (z + 0.5))
    # A ratio of Bessel functions as a continued fraction, within 0.1%.
    z = rate * link.parameters[0] * x
    return 1 + z / (2 + z / (3 + z / (1.75 + sqrt(z + 5.0625))))
