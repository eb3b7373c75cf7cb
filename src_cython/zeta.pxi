# zeta: what the rows after t and the layers below l add to the rate of theta.


def run_zeta(exposure, bounds, priors, end_zeta, customers, out):
    """Run the recursion of zeta back through each sequence, bottom layer first.

    Writes `out` (layers + 1, T): row 0 is exposure / tau0, and row l + 1 is the
    zeta of layer l. `customers` is a list of each layer's row sums (T,).

    Returns the sum of customers * log(c_l + zeta below + zeta after): the part of
    the log-likelihood with theta integrated out that the rates bring.
    """
    cdef int64_t t, sequence, n_steps = len(exposure), n_sequences = len(bounds) - 1
    cdef int level, n_layers = len(priors.rates)
    cdef double* scales = double_vector(exposure, n_steps)
    cdef int64_t* edges = integer_vector(bounds, n_sequences + 1)
    cdef double* below = double_table(out, n_layers + 1, n_steps)
    cdef double* zeta
    cdef double* seated
    cdef double rate, log_rate, end, after, pull, known_pull, known, total = 0
    cdef double tau0 = priors.tau0
    check_bounds(edges, n_sequences, n_steps)
    for t in range(n_steps):
        below[t] = scales[t] / tau0
    for level in range(n_layers):
        zeta, seated = below + n_steps, double_vector(customers[level], n_steps)
        rate, end, known_pull, known = priors.rates[level], end_zeta[level], 0, 0
        log_rate = log(rate)
        with nogil:
            for sequence in range(n_sequences):
                after = end
                for t in range(edges[sequence + 1] - 1, edges[sequence] - 1, -1):
                    # Under a constant scale the recursion soon stands still.
                    pull = below[t] + after
                    if pull != known_pull:
                        known_pull, known = pull, log1p(pull / rate)
                    zeta[t] = after = known
                    total += seated[t] * (known + log_rate)
        below = zeta
    return total
