# The prior of one layer's transitions: nu, xi and beta, with the transitions
# themselves integrated out. The prior count from k to j is nu_j nu_k, and xi nu_k
# from k to itself.

# Bounds that keep every prior count within single precision.
cdef double MIN_STRENGTH = 1e-15
cdef double MAX_STRENGTH = 1e12


cdef inline double bounded_gamma(
    Stream* stream, double shape, double rate
) noexcept nogil:
    return min(max(draw_gamma(stream, shape) / rate, MIN_STRENGTH), MAX_STRENGTH)


cdef double draw_spread(Stream* stream, double n, double prior) noexcept nogil:
    """Draw -log(1 - q) for q ~ Beta(n, prior), even where q rounds to one."""
    if n == 0:
        return 0
    cdef double gap = log(draw_gamma(stream, n)) - draw_log_gamma(stream, prior)
    return max(gap, 0.0) + log1p(exp(-gap if gap > 0 else gap))


def draw_strengths(layer, tally, priors, double initial_rate, uint64_t key, Team team):
    """Redraw `layer.strengths` (K,) in place, and return the new xi and beta.

    Reads `tally.transition_counts` (K, K) and `tally.initial_counts` (K,). The
    latter are Poisson with mean `initial_rate` * nu at the top, and zero below.
    """
    cdef int j, k, width = len(layer.strengths)
    cdef Arena arena = team.arena.reset()
    cdef double* nu = double_vector(layer.strengths, width)
    cdef int64_t* counts = integers(tally.transition_counts, width, width)
    cdef int64_t* initial = integer_vector(tally.initial_counts, width)
    cdef int32_t* sources = arena.indices(width)
    cdef double* tables = <double*> arena.zeroed(4 * (width + 1) * sizeof(double))
    cdef double* spread = tables + width + 1
    cdef double* nu_from = spread + width + 1
    cdef double* weighted_from = nu_from + width + 1
    cdef double xi = layer.stickiness, beta = layer.strength_rate
    cdef double gamma0 = priors.gamma0, epsilon0 = priors.epsilon0
    cdef double opened, staying = 0, nu_before = 0, weighted_before = 0, rate
    cdef int i
    cdef Stream stream
    with nogil:
        open_stream(&stream, key, 0)
        for j in range(width):
            for i in range(list_positive(counts, width, sources)):
                k = sources[i]
                opened = draw_crt(&stream, counts[k], nu[k] * (xi if j == k else nu[j]))
                spread[k] += counts[k]
                tables[k] += opened
                if j == k:
                    staying += opened
                else:
                    tables[j] += opened
            counts += stride_of(width)

        # Sums over the other factors are built from both ends: a difference
        # from the total would cancel when one factor dominates.
        for k in range(width - 1, -1, -1):
            nu_from[k] = nu_from[k + 1] + nu[k]
        for k in range(width):
            spread[k] = draw_spread(
                &stream, spread[k], nu[k] * (xi + nu_before + nu_from[k + 1])
            )
            nu_before += nu[k]
        for k in range(width - 1, -1, -1):
            weighted_from[k] = weighted_from[k + 1] + nu[k] * spread[k]
        xi = bounded_gamma(&stream, epsilon0 + staying, epsilon0 + weighted_from[0])

        nu_before = 0
        for k in range(width):
            rate = spread[k] * (xi + nu_before + nu_from[k + 1])
            rate += weighted_before + weighted_from[k + 1] + initial_rate
            nu[k] = bounded_gamma(
                &stream, gamma0 / width + tables[k] + initial[k], beta + rate
            )
            nu_before += nu[k]
            weighted_before += nu[k] * spread[k]
        beta = bounded_gamma(&stream, epsilon0 + gamma0, epsilon0 + nu_before)
    return xi, beta


def write_transition_prior(layer, out):
    """Write the prior counts [to, from] of a layer's transitions to `out` (K, K)."""
    cdef int j, k, width = len(layer.strengths)
    cdef double* nu = double_vector(layer.strengths, width)
    cdef float* row = floats(out, width, width)
    cdef double xi = layer.stickiness
    for j in range(width):
        for k in range(width):
            row[k] = nu[j] * nu[k]
        row[j] = xi * nu[j]
        row += stride_of(width)
