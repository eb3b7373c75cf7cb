# A matrix product in which each row's result is the same to the last bit whatever
# the other rows and the number of threads. BLAS promises neither.

cdef enum:
    COLUMNS_PER_TILE = 256
    ROWS_PER_TASK = 32


cdef struct ProjectJob:
    double* rows
    double* matrix
    double* out
    int64_t n_rows
    int64_t n_inner
    int64_t width


cdef void project_task(void* context, int64_t task, int _worker) noexcept nogil:
    cdef ProjectJob* job = <ProjectJob*> context
    cdef int64_t t, k, v, size, first = 0, start = task * ROWS_PER_TASK
    cdef double weight
    cdef double* out
    cdef double* row
    while first < job.width:
        size = min(job.width - first, COLUMNS_PER_TILE)
        for t in range(start, min(start + ROWS_PER_TASK, job.n_rows)):
            out = job.out + t * job.width + first
            for k in range(job.n_inner):
                weight = job.rows[t * job.n_inner + k]
                row = job.matrix + k * job.width + first
                for v in range(size):
                    out[v] += weight * row[v]
        first += size


def project(rows, matrix):
    """Return rows (T, K) @ matrix (K, V), in double precision."""
    cdef ProjectJob job
    rows = np.ascontiguousarray(rows, np.float64)
    matrix = np.ascontiguousarray(matrix, np.float64)
    job.n_rows, job.n_inner = rows.shape
    job.width = matrix.shape[1]
    out = np.zeros((job.n_rows, job.width))
    job.rows = double_table(rows, job.n_rows, job.n_inner)
    job.matrix = double_table(matrix, job.n_inner, job.width)
    job.out = double_table(out, job.n_rows, job.width)
    Team().run(project_task, &job, 1 + job.n_rows // ROWS_PER_TASK)
    return out
