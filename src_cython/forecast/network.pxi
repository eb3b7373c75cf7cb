# The matrix products of a small network, whose cases lie along padded rows. Each
# case's result is the same to the last bit whatever the other cases, unlike BLAS's.


def mix_rows(weights, rows, out):
    """Write weights (M, N) @ rows (N, n) to out (M, n). Only `weights` is not padded."""
    cdef int64_t n_out = len(weights), n_in = len(rows)
    cdef int n = rows.shape[1], stride = stride_of(n)
    cdef float* w = <float*> checked(weights, cnp.NPY_FLOAT32, n_out, n_in, n_in)
    cdef float* x = floats(rows, n_in, n)
    cdef float* y = floats(out, n_out, n)
    with nogil:
        multiply_rows(w, n_out, n_in, x, stride, y)


def match_rows(left, right):
    """Return left (M, n) @ right.T (n, N), for padded matrices."""
    cdef int64_t n_left = len(left), n_right = len(right)
    cdef int n = left.shape[1]
    cdef float* a = floats(left, n_left, n)
    cdef float* b = floats(right, n_right, n)
    result = np.empty((n_left, n_right), np.float32)
    cdef float* out = <float*> checked(
        result, cnp.NPY_FLOAT32, n_left, n_right, n_right
    )
    with nogil:
        dot_all_rows(a, n_left, b, n_right, stride_of(n), out)
    return result
