# A network of one hidden layer, whose cases lie along padded rows. Each case's result
# is the same to the last bit whatever the other cases, which BLAS does not promise.
#
# `inner` is (H, C) and `outer` (O, H + C); neither is padded. `units` (H + C, n) holds
# the hidden units and then the inputs.


cdef inline float* weights_of(matrix, int64_t n_rows, int64_t width) except NULL:
    return <float*> checked(matrix, cnp.NPY_FLOAT32, n_rows, width, width)


def run_network(inner, outer, inputs, units, outputs):
    """Write the units, and the outputs (O, n)."""
    cdef int64_t i, n_hidden = len(inner), n_inputs = len(inputs), n_out = len(outer)
    cdef int n = inputs.shape[1], stride = stride_of(n)
    cdef float* a = weights_of(inner, n_hidden, n_inputs)
    cdef float* b = weights_of(outer, n_out, n_hidden + n_inputs)
    cdef float* x = floats(inputs, n_inputs, n)
    cdef float* u = floats(units, n_hidden + n_inputs, n)
    cdef float* y = floats(outputs, n_out, n)
    with nogil:
        memcpy(u + n_hidden * stride, x, n_inputs * stride * sizeof(float))
        multiply_rows(a, n_hidden, n_inputs, x, stride, u)
        for i in range(n_hidden * stride):
            u[i] = u[i] if u[i] > 0 else 0
        multiply_rows(b, n_out, n_hidden + n_inputs, u, stride, y)


def write_gradient(outer, units, gradients, inner_gradient, outer_gradient):
    """Turn a loss's gradients in the outputs (O, n) into those in the weights."""
    cdef int64_t i, n_hidden = len(inner_gradient), n_out = len(outer)
    cdef int64_t n_units = len(units), n_inputs = n_units - n_hidden
    cdef int n = units.shape[1], stride = stride_of(n)
    backward, hidden = outer[:, :n_hidden].T.copy(), np.empty((n_hidden, n), np.float32)
    cdef float* b = weights_of(backward, n_hidden, n_out)
    cdef float* h = floats(hidden, n_hidden, n)
    cdef float* u = floats(units, n_units, n)
    cdef float* s = floats(gradients, n_out, n)
    cdef float* on_inner = weights_of(inner_gradient, n_hidden, n_inputs)
    cdef float* on_outer = weights_of(outer_gradient, n_out, n_units)
    with nogil:
        multiply_rows(b, n_hidden, n_out, s, stride, h)
        for i in range(n_hidden * stride):
            h[i] = h[i] if u[i] > 0 else 0
        dot_all_rows(h, n_hidden, u + n_hidden * stride, n_inputs, stride, on_inner)
        dot_all_rows(s, n_out, u, n_units, stride, on_outer)


def write_mixer_gradients(facts, outputs, bint binary):
    """Replace a mixer's outputs by its loss's gradients, and return it: mixer.h."""
    cdef int64_t n_terms = len(facts) - len(outputs) - 2
    cdef int64_t n_directions = len(outputs) - n_terms - 1
    cdef int n = facts.shape[1]
    if n_terms < 1 or n_directions < 0:
        raise ValueError("A kernel was given an array of the wrong shape or layout.")
    cdef float* x = floats(facts, len(facts), n)
    cdef float* y = floats(outputs, len(outputs), n)
    return mixer_gradients(x, y, n_terms, n_directions, stride_of(n), binary)


def adam_step(state, double rate, int step, double share):
    """Advance Adam with decoupled decay, and move a running mean `share` of the way.

    The rows of `state` (6, n), which is not padded, are the weights, their gradient,
    their decay, the gradient's mean and mean square, and the weights' running mean.
    """
    cdef int64_t i, n = state.shape[1]
    cdef float* weights = weights_of(state, 6, n)
    cdef float* gradient = weights + n
    cdef float* decay = gradient + n
    cdef float* drift = decay + n
    cdef float* square = drift + n
    cdef float* mean = square + n
    cdef float size = rate, pull = share, fast = 0.1, slow = 0.01, tiny = 1e-20
    cdef float gain = sqrt(1 - 0.99 ** <double> step) / (1 - 0.9 ** <double> step)
    for i in range(n):
        drift[i] += fast * (gradient[i] - drift[i])
        square[i] += slow * (gradient[i] * gradient[i] + tiny - square[i])
    for i in range(n):
        weights[i] -= size * (
            gain * drift[i] / sqrtf(square[i]) + decay[i] * weights[i]
        )
        mean[i] += pull * (weights[i] - mean[i])
