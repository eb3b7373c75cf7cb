# Gamma draws in batches. gamma.h explains bodies and tilts.


cdef void draw_bodies(
    Stream* stream, const float* shapes, float* out, int64_t n
) noexcept nogil:
    """Propose a batch, then gather the few rejected draws and propose them again."""
    cdef float again_shapes[GAMMA_BATCH + PADDING]
    cdef float again[GAMMA_BATCH + PADDING]
    cdef int32_t places[GAMMA_BATCH + PADDING]
    cdef int32_t rejected[GAMMA_BATCH + PADDING]
    cdef int i, n_open, n_rejected, size
    while n > 0:
        size = min(n, GAMMA_BATCH)
        n_open = propose_bodies(stream, shapes, out, size, places)
        while n_open > 0:
            for i in range(n_open):
                again_shapes[i] = shapes[places[i]]
            memset(again_shapes + n_open, 0, PADDING * sizeof(float))
            n_rejected = propose_bodies(stream, again_shapes, again, n_open, rejected)
            for i in range(n_open):
                out[places[i]] = again[i]
            for i in range(n_rejected):
                places[i] = places[rejected[i]]
            n_open = n_rejected
        shapes += size
        out += size
        n -= size


cdef void draw_visible_gammas(
    Stream* stream, float* shapes, float rate, float* out, int n, float* bodies,
    float* tilts, int32_t* visible,
) noexcept nogil:
    """Draw gammas of which most end at FLOOR. Overwrites the shapes and the scratch."""
    cdef int i, n_visible = list_visible(stream, shapes, rate, n, tilts, visible)
    for i in range(n_visible):
        shapes[i] = shapes[visible[i]]
        tilts[i] = tilts[visible[i]]
    write_tilts(shapes, tilts, n_visible)
    draw_bodies(stream, shapes, bodies, n_visible)
    finish_gammas(bodies, tilts, rate, shapes, n_visible)
    fill_with_floor(out, n)
    for i in range(n_visible):
        out[visible[i]] = shapes[i]


cdef inline double draw_gamma(Stream* stream, double shape) noexcept nogil:
    return random_standard_gamma(&stream.bitgen, shape)


cdef inline double draw_log_gamma(Stream* stream, double shape) noexcept nogil:
    return log(draw_gamma(stream, shape + 1)) + log(uniform(stream)) / shape


def draw_log_gammas(shapes, uint64_t key):
    """Return the logarithms of unit-rate gamma draws, for padded shapes (1, n)."""
    cdef int i, n = shapes.shape[1]
    cdef Stream stream
    cdef Arena arena = Arena()
    cdef float* bodies = arena.floats(n)
    cdef float* tilts = arena.floats(n)
    result = np.empty(n)
    cdef double* out = double_vector(result, n)
    open_stream(&stream, key, 0)
    draw_bodies(&stream, floats(shapes, 1, n), bodies, n)
    draw_tilts(&stream, floats(shapes, 1, n), tilts, n)
    for i in range(n):
        out[i] = log(bodies[i]) + tilts[i]
    return result
