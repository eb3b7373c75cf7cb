# From an observed value x > 0 to the Poisson count n behind it, given n's rate.
#
#   POISSON    x = n
#   BERNOULLI  x = 1 when n >= 1
#   GAMMA      x ~ Gamma(n, r), so P(n | x) is proportional to z^n / (n! (n - 1)!)
#              with z = rate * r * x
#
# The draws add log p(x) + rate to `evidence`. A zero has log p = -rate under all
# three, so allocate completes the log-likelihood by subtracting the total rate.

cdef enum:
    POISSON = 0
    BERNOULLI = 1
    GAMMA = 2

cdef double MAX_RATE = 1e13
cdef double MIN_RATE = 1e-200


cdef struct Link:
    int kind
    double gamma_rate


cdef Link link_of(likelihood) except *:
    return Link(likelihood.code, likelihood.gamma_rate)


cdef inline int64_t draw_poisson(Stream* stream, double rate) noexcept nogil:
    return random_poisson(&stream.bitgen, min(rate, MAX_RATE))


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


cdef inline int64_t draw_latent_count(
    Stream* stream, Link link, double x, double rate, double* evidence
) noexcept nogil:
    """For the links under which the count is hidden."""
    rate = max(rate, MIN_RATE)
    if link.kind == BERNOULLI:
        return draw_positive_poisson(stream, rate, evidence)
    cdef double scaled = link.gamma_rate * x
    evidence[0] -= scaled + log(x)
    return draw_bessel(
        stream, min(max(rate * scaled, MIN_RATE), MAX_RATE * 1e3), evidence
    )


cdef inline double expected_count(Link link, double x, double rate) noexcept nogil:
    """For the links under which the count is hidden."""
    cdef double z
    if link.kind == BERNOULLI:
        return -rate / expm1(-rate) if rate > 1e-8 else 1.0
    # A ratio of Bessel functions as a continued fraction, within 0.1%.
    z = rate * link.gamma_rate * x
    return 1 + z / (2 + z / (3 + z / (1.75 + sqrt(z + 5.0625))))
