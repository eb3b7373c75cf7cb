# Checked pointers into NumPy arrays, and scratch memory.
#
# A padded matrix of K columns has rows of stride_of(K) items, zero beyond K, so
# that whole vectors can be read and written. `padded` makes them.

cdef enum:
    PADDING = 16
    CACHE_LINE = 64


cdef inline int stride_of(int width) noexcept nogil:
    return (width + PADDING - 1) // PADDING * PADDING


cdef inline int vectors_in(int width) noexcept nogil:
    return (width + LANES - 1) // LANES


def padded(int64_t n_rows, int64_t width, dtype=np.float32):
    """Return zeros whose rows begin on a cache line and end in hidden zeros."""
    cdef int64_t stride = (width + PADDING - 1) // PADDING * PADDING
    cdef cnp.ndarray buffer = np.zeros(n_rows * stride + PADDING, dtype)
    cdef int64_t size = cnp.PyArray_ITEMSIZE(buffer)
    cdef size_t start = -(<size_t> cnp.PyArray_DATA(buffer)) % CACHE_LINE
    return np.ndarray((n_rows, width), dtype, buffer, start, (stride * size, size))


cdef void* checked(
    cnp.ndarray array, int dtype, int64_t n_rows, int64_t width, int64_t stride
) except NULL:
    """Return the data of an (n_rows, width) array; width -1 means one dimension."""
    if array is None or not cnp.PyArray_EquivTypenums(cnp.PyArray_TYPE(array), dtype):
        raise TypeError("A kernel was given an array of the wrong type.")
    cdef int64_t size = cnp.PyArray_ITEMSIZE(array)
    cdef bint fits = array.ndim == (1 if width < 0 else 2) and array.shape[0] == n_rows
    fits = fits and (width < 0 or array.shape[1] == width)
    if fits and (width < 0 or stride == width or n_rows == 0):
        fits = cnp.PyArray_IS_C_CONTIGUOUS(array)
    elif fits:
        fits = array.strides[0] == stride * size and array.strides[1] == size
    if not fits:
        raise ValueError("A kernel was given an array of the wrong shape or layout.")
    return cnp.PyArray_DATA(array)


cdef float* floats(array, int64_t n_rows, int width) except NULL:
    return <float*> checked(array, cnp.NPY_FLOAT32, n_rows, width, stride_of(width))


cdef int64_t* integers(array, int64_t n_rows, int width) except NULL:
    return <int64_t*> checked(array, cnp.NPY_INT64, n_rows, width, stride_of(width))


cdef double* sums_or_null(array, int64_t n_rows, int width) except? NULL:
    if array is None:
        return NULL
    return <double*> checked(array, cnp.NPY_FLOAT64, n_rows, width, width)


cdef double* double_table(array, int64_t n_rows, int64_t width) except NULL:
    return <double*> checked(array, cnp.NPY_FLOAT64, n_rows, width, width)


cdef double* double_vector(array, int64_t n) except NULL:
    return <double*> checked(array, cnp.NPY_FLOAT64, n, -1, 1)


cdef int64_t* integer_vector(array, int64_t n) except NULL:
    return <int64_t*> checked(array, cnp.NPY_INT64, n, -1, 1)


cdef struct Sparse:
    int64_t n_lines
    int64_t* starts
    int32_t* indices
    double* values
    double* exposure  # of each cell, beyond its row's; or NULL if that is one


cdef Sparse sparse_of(cells, int64_t n_lines) except *:
    """Read Cells of _input/rows.py. The indices are trusted to be in range."""
    cdef Sparse sparse
    sparse.n_lines = n_lines
    sparse.starts = integer_vector(cells.indptr, n_lines + 1)
    cdef int64_t n_cells = sparse.starts[n_lines]
    sparse.indices = <int32_t*> checked(cells.indices, cnp.NPY_INT32, n_cells, -1, 1)
    sparse.values = double_vector(cells.values, n_cells)
    sparse.exposure = NULL
    if cells.exposure is not None:
        sparse.exposure = double_vector(cells.exposure, n_cells)
    return sparse


cdef class Arena:
    """Scratch memory for one kernel call, kept so that later calls allocate nothing.

    Each piece is its own allocation, which lets a sanitizer see overruns.
    """

    cdef list pieces
    cdef Py_ssize_t n_taken

    def __cinit__(self):
        self.pieces = []

    cdef Arena reset(self):
        self.n_taken = 0
        return self

    cdef void* take(self, int64_t n_bytes) except NULL:
        """Return uninitialised memory that shares no cache line with other pieces."""
        n_bytes += 2 * CACHE_LINE
        if self.n_taken == len(self.pieces):
            self.pieces.append(np.empty(n_bytes, np.uint8))
        elif len(self.pieces[self.n_taken]) < n_bytes:
            self.pieces[self.n_taken] = np.empty(n_bytes, np.uint8)
        cdef size_t start = <size_t> cnp.PyArray_DATA(self.pieces[self.n_taken])
        self.n_taken += 1
        return <void*> ((start + CACHE_LINE - 1) // CACHE_LINE * CACHE_LINE)

    cdef void* zeroed(self, int64_t n_bytes) except NULL:
        return memset(self.take(n_bytes), 0, n_bytes)

    cdef float* floats(self, int64_t n) except NULL:
        """Return zeros, with room for one more vector."""
        return <float*> self.zeroed((n + PADDING) * sizeof(float))

    cdef int32_t* indices(self, int64_t n) except NULL:
        return <int32_t*> self.take((n + PADDING) * sizeof(int32_t))
