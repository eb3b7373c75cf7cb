# Recursions down each column, for the terms that forecasts blend with the model.

cdef double CLIPPING_GAIN = 0.1


def running_ratios(values, exposure, gains, state, slots):
    """Return each column's discounted sum of values over that of exposure, row by row.

    `values` and `exposure` are (T, V), and `gains` (J,) the weights of a new row.
    `state` (S, 2, J, V) holds ratios and discounted exposures, and is advanced in
    place: row t reads and writes state[slots[t]]. A cell without exposure changes
    nothing. Returns (J, 1 + T, V): the first slot's ratios, then those after each row.
    """
    cdef int64_t t, j, v, n_steps = len(values), width = values.shape[1]
    cdef int64_t n_gains = len(gains), n_slots = len(state)
    cdef double* x = double_table(values, n_steps, width)
    cdef double* e = double_table(exposure, n_steps, width)
    cdef double* gain = double_vector(gains, n_gains)
    cdef int64_t* slot = integer_vector(slots, n_steps)
    if state.shape[1:] != (2, n_gains, width) or not state.flags.c_contiguous:
        raise ValueError("A kernel was given an array of the wrong shape or layout.")
    if n_steps and not 0 <= slots.min() <= slots.max() < n_slots:
        raise ValueError("A kernel was given a slot that its state does not have.")
    cdef double* states = double_vector(state.reshape(-1), state.size)
    result = np.empty((n_gains, 1 + n_steps, width))
    cdef double* out = double_vector(result.reshape(-1), result.size)
    cdef double* ratios
    cdef double* weights
    cdef double weight, keep
    cdef int64_t size = width * sizeof(double)
    with nogil:
        for j in range(n_gains):
            memcpy(out + j * (1 + n_steps) * width, states + j * width, size)
        for t in range(n_steps):
            for j in range(n_gains):
                ratios = states + (2 * slot[t] * n_gains + j) * width
                weights, keep = ratios + n_gains * width, 1 - gain[j]
                for v in range(width):
                    if e[v] > 0:
                        weight = keep * weights[v]
                        weights[v] = weight + e[v]
                        ratios[v] = (weight * ratios[v] + x[v]) / weights[v]
                memcpy(out + (j * (1 + n_steps) + 1 + t) * width, ratios, size)
            x, e = x + width, e + width
    return result


def clip_spikes(values, exposure, state, double limit, double unit):
    """Return values (T, V), with each cut to `limit` deviations above its usual level.

    A value that the row before has confirmed passes, so a step is cut only once.
    `state` (5, V) is advanced in place: each column's level and its weight, its
    variance over its mean and that one's weight, and its latest uncut level.
    """
    cdef int64_t t, v, n_steps = len(values), width = values.shape[1]
    cdef double* e = double_table(exposure, n_steps, width)
    cdef double* level = double_table(state, 5, width)
    cdef double* weight = level + width
    cdef double* scatter = weight + width
    cdef double* n_seen = scatter + width
    cdef double* latest = n_seen + width
    result = np.array(values, np.float64, order="C")
    cdef double* x = double_table(result, n_steps, width)
    cdef double mean, cap
    with nogil:
        for t in range(n_steps):
            for v in range(width):
                if not e[v] > 0:
                    continue
                mean = level[v] * e[v]
                cap = mean + limit * sqrt(max(scatter[v], unit) * (mean + unit))
                cap = max(cap, 2 * latest[v] * e[v])
                latest[v] = x[v] / e[v]
                x[v] = min(x[v], floor(cap / unit) * unit)
                n_seen[v] = (1 - 0.3 * CLIPPING_GAIN) * n_seen[v] + 1
                scatter[v] += (
                    (x[v] - mean) ** 2 / (0.5 * (x[v] + mean) + unit) - scatter[v]
                ) / n_seen[v]
                weight[v] = (1 - CLIPPING_GAIN) * weight[v] + e[v]
                level[v] = max(level[v] + (x[v] - mean) / weight[v], 0)
            x, e = x + width, e + width
    return result
