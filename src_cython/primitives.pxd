# What the kernels use from the headers in the folders below, and from NumPy.

from libc.stdint cimport int32_t, int64_t, uint64_t


cdef extern from "numpy/random/distributions.h" nogil:
    ctypedef struct bitgen_t:
        pass
    ctypedef struct binomial_t:
        int has_binomial
    int64_t random_binomial(bitgen_t*, double p, int64_t n, binomial_t*)
    int64_t random_poisson(bitgen_t*, double rate)
    double random_standard_normal(bitgen_t*)
    double random_standard_gamma(bitgen_t*, double shape)

cdef extern from "vector/vmath.h" nogil:
    enum: LANES
    int processor_level()
    int lowest_bit "__builtin_ctz"(unsigned bits)
    void prefetch(const void* address)
    void prefetch_row(const void* address, int64_t n_bytes)
    double weighted_log_sum(float* weights, float* x, int n)

cdef extern from "random/stream.h" nogil:
    ctypedef struct Stream:
        bitgen_t bitgen
    void open_stream(Stream*, uint64_t key, uint64_t position)
    double uniform(Stream*)
    int flip_tables(Stream*, int n, float shape)

cdef extern from "random/gamma.h" nogil:
    enum: GAMMA_BATCH
    const float FLOOR
    const float MIN_SHAPE
    int propose_bodies(Stream*, const float* shapes, float* out, int n, int32_t* redo)
    void draw_tilts(Stream*, const float* shapes, float* out, int64_t n)
    int list_visible(
        Stream*, const float* shapes, float rate, int n, float* uniforms, int32_t* out
    )
    void write_tilts(const float* shapes, float* uniforms, int n)
    void fill_with_floor(float* out, int n)
    void finish_gammas(
        const float* bodies, const float* tilts, float rate, float* out, int n
    )
    void finish_dirichlets(
        float* bodies, const float* tilts, int64_t n, int width, float* out,
        int64_t stride,
    )

cdef extern from "vector/search.h" nogil:
    void run_products(const float* a, const float* b, int n, float* running, int done)
    float close_running(const float* running, int n, float* bounds)
    void search_tokens(
        Stream*, const float* running, int n, const float* bounds, int last,
        int n_tokens, int32_t* out, int64_t* histogram,
    )

cdef extern from "vector/lists.h" nogil:
    void repeat_index(int32_t* out, int32_t value, int n)
    int list_positive(const int64_t* counts, int n, int32_t* out)
    int list_above(const float* x, int n, float threshold, int32_t* out)

cdef extern from "random/shortlist.h" nogil:
    enum: CELL_BATCH
    enum: SLOTS
    enum: MAX_LISTED_TOKENS
    ctypedef struct Shortlist:
        float weights[SLOTS]
    ctypedef struct Batch:
        const Shortlist* lists
        const float* loadings
        int64_t list_step
        int64_t loading_step
        const int32_t* places
        int n_cells
        float totals[CELL_BATCH]
        int32_t n_tokens[CELL_BATCH]
    ctypedef struct Pool:
        pass
    float choose_shortlist(const float* theta, int width, int32_t* scratch, Shortlist*)
    void write_remainder(const float* theta, int stride, const Shortlist*, float* out)
    unsigned draw_listed(
        Stream*, Pool*, Batch*, int64_t* line_counts, int64_t* cross_counts,
        int64_t stride,
    )
    void empty_pool(Pool*)

cdef extern from "random/poisson.h" nogil:
    enum: POISSON_BATCH
    enum: MAX_BATCH_COUNT
    void draw_poissons(Stream*, const float* rates, int64_t n, int32_t* out)

cdef extern from "random/multinomial.h" nogil:
    enum: DRAW_BATCH
    enum: MAX_DENSE_WIDTH
    ctypedef struct Multinomials:
        int n_vectors
        int n_draws
        float* weights
        int32_t* counts
        float* rates
        int32_t* scratch
        float totals[DRAW_BATCH]
        int32_t n_tokens[DRAW_BATCH]
        int n_pooled
    void weigh_rows(
        Multinomials*, int first, const float* matrix, int64_t stride,
        const int32_t* rows, const float* x, int n_vectors,
    )
    void draw_multinomials(Stream*, Multinomials*)
    void add_draws(
        const Multinomials*, int first, int64_t* matrix, int64_t stride,
        const int32_t* rows, int64_t* sum, int n_vectors,
    )

cdef extern from "random/few.h" nogil:
    enum: FEW_TOKENS
    ctypedef struct Products:
        const float* matrix
        const float* x
        int64_t stride
        int n_vectors
    ctypedef struct FewDraws:
        Products parts[2]
        const int32_t* rows
        int n_draws
        float totals[DRAW_BATCH]
        int32_t n_tokens[DRAW_BATCH]
        int32_t* token_rows
        int32_t* categories
    void weigh_lanes(FewDraws*)
    int draw_few(Stream*, FewDraws*)

cdef extern from "random/tables.h" nogil:
    ctypedef struct Restaurants:
        float customers[DRAW_BATCH]
        float shapes[DRAW_BATCH]
        int32_t tables[DRAW_BATCH]
    unsigned draw_tables(Stream*, Restaurants*, int n)

cdef extern from "vector/products.h" nogil:
    float row_dot(const float* x, const float* y, int width)
    float row_max(const float* x, int width)
    void column_maxima(const float* matrix, int64_t n_rows, int stride, float* out)
    float row_sum(const float* x, int width)
    void dot_rows(
        const float* matrix, int64_t stride, const int32_t* rows, int64_t n,
        const float* x, int width, float* out,
    )
    void add_rows(
        const float* matrix, int64_t stride, const int32_t* rows, int64_t n,
        const float* weights, int width, float* out,
    )
    void transpose(
        const float* matrix, int64_t stride, int n_rows, int width, float* out,
        int64_t out_stride,
    )
    void expect_tables(const float* customers, const float* shapes, int n, float* out)
    void add_count_rows(
        const int64_t* counts, int64_t stride, const int32_t* rows, int n, int sign,
        int64_t* out,
    )
    double count_as_double(int64_t count)

cdef extern from "forecast/mixer.h" nogil:
    double mixer_gradients(
        const float* facts, float* outputs, int64_t n_terms, int64_t n_directions,
        int64_t stride, bint binary,
    )

cdef extern from "forecast/select.h" nogil:
    int select_largest(const float* scores, int n, int m, float* best, int32_t* places)

cdef extern from "vector/matrices.h" nogil:
    void multiply_rows(
        const float* weights, int64_t n_out, int64_t n_in, const float* rows,
        int64_t stride, float* out,
    )
    void dot_all_rows(
        const float* left, int64_t n_left, const float* right, int64_t n_right,
        int64_t stride, float* out,
    )

cdef extern from "threads/sync.h" nogil:
    int64_t atomic_get(int64_t*)
    void atomic_set(int64_t*, int64_t value)
    void atomic_increment(int64_t*)
    int64_t atomic_take(int64_t*)
    void back_off(int64_t n_waits)
    double seconds_now()

cdef extern from "Python.h":
    # Declared without an exception value: the caller passes the error on later.
    int PyErr_CheckSignals()
