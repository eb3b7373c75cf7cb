/* The vector steps of a gamma draw.
 *
 * A draw is held as body * exp(tilt). The body is Gamma(a), or Gamma(a + 1) when
 * a < 1; the tilt is then log(U) / a, and otherwise zero. Keeping the two apart
 * lets a Dirichlet be normalised even when all of its gammas underflow.
 */
#ifndef SK_GAMMA_H
#define SK_GAMMA_H

#include "vector/lists.h"
#include "random/stream.h"

/* Sampled values are raised to FLOOR, so that a product of two is a normal float. */
#define FLOOR 1e-18f
#define MIN_SHAPE 1e-30f
#define LOG_MOST_BODY 4.0f /* of a shape below one. A larger one has a chance under 1e-22. */
#define GAMMA_BATCH 1024

/* One Marsaglia-Tsang proposal per lane, from the normal in `out`. Returns the log of
 * its chance to be accepted. */
SK_INLINE vfloat v_propose_body(vfloat shape, float *out) {
    vfloat d = shape + v_select(shape < 1.0f, v_splat(2.0f / 3), v_splat(-1.0f / 3));
    vfloat y = v_load(out) * v_inverse_sqrt(9.0f * d), y2 = y * y;
    vfloat root = v_max(1.0f + y, v_splat(1e-12f));
    /* The log acceptance ratio is 3 d (log(1 + y) - y + y^2/2 - y^3/3). For small
     * y, as with every large shape, that cancels to noise: use its series. */
    vfloat direct = v_log(root) - y * (1.0f + y * (-0.5f + y * (1.0f / 3)));
    vfloat series = y2 * y2 * (-0.25f + y * (0.2f + y * (-1.0f / 6 + y * (1.0f / 7 - y * 0.125f))));
    v_store(out, d * root * root * root);
    return 3.0f * d * v_select(y2 < 0.01f, series, direct);
}

/* Propose n <= GAMMA_BATCH bodies, list those to draw again, and return their number.
 * Reads and writes up to the next whole vector. The loops are kept short, so that the
 * processor overlaps their rounds. */
static int propose_bodies(Stream *stream, const float *shapes, float *out, int n, int32_t *rejected) {
    float logs[GAMMA_BATCH];
    Lanes lanes = stream->lanes;
    int n_rejected = 0;
    draw_normals(&lanes, out, n);
    for (int i = 0; i < n; i += LANES) v_store(logs + i, v_propose_body(v_load(shapes + i), out + i));
    for (int i = 0; i < n; i += LANES) {
        unsigned bits = v_less_bits(v_load(logs + i), v_log(v_fine_uniform(&lanes)));
        n_rejected += list_bits(bits, i, rejected + n_rejected);
    }
    while (n_rejected && rejected[n_rejected - 1] >= n) n_rejected--;
    stream->lanes = lanes;
    return n_rejected;
}

SK_INLINE vfloat v_tilt(vfloat shape, vfloat fine_uniform) {
    shape = v_max(shape, v_splat(MIN_SHAPE));
    return v_select(shape < 1.0f, -v_exponential_of(fine_uniform) / shape, v_splat(0.0f));
}

static inline void draw_tilts(Stream *stream, const float *shapes, float *out, int64_t n) {
    Lanes lanes = stream->lanes;
    for (int64_t i = 0; i < n; i += LANES) v_store(out + i, v_tilt(v_load(shapes + i), v_fine_uniform(&lanes)));
    stream->lanes = lanes;
}

/* Draw the uniforms behind n tilts, and list the draws that may end above FLOOR. An
 * exponential exceeds its uniform, so any other would need a body above exp(LOG_MOST_BODY). */
static inline int list_visible(Stream *stream, const float *shapes, float rate, int n, float *uniforms, int32_t *out) {
    float reach = fmaxf(LOG_MOST_BODY - logf(FLOOR) - logf(rate), 2.0f);
    Lanes lanes = stream->lanes;
    int found = 0;
    for (int i = 0; i < n; i += LANES) {
        vfloat uniform = v_fine_uniform(&lanes);
        v_store(uniforms + i, uniform);
        found += list_bits(v_less_bits(uniform, reach * v_load(shapes + i)), i, out + found);
    }
    stream->lanes = lanes;
    while (found && out[found - 1] >= n) found--;
    return found;
}

/* Replace such uniforms by their tilts. */
static inline void write_tilts(const float *shapes, float *uniforms, int n) {
    for (int i = 0; i < n; i += LANES) v_store(uniforms + i, v_tilt(v_load(shapes + i), v_load(uniforms + i)));
}

/* Padding beyond n becomes zero. */
static inline void fill_with_floor(float *out, int n) {
    for (int i = 0; i < n; i += LANES) v_store(out + i, v_select(v_iota() + i < n, v_splat(FLOOR), v_splat(0.0f)));
}

/* max(x * scale, FLOOR), for any positive x and scale, without a denormal on the way. */
SK_INLINE vfloat v_scale_to_floor(vfloat x, vfloat scale, vfloat smallest) {
    return v_select(x > smallest, v_max(x, smallest) * scale, v_splat(FLOOR));
}

/* out = body * exp(tilt) / rate. Padding beyond n becomes zero. */
static inline void finish_gammas(const float *bodies, const float *tilts, float rate, float *out,
                                 int n) {
    for (int i = 0; i < n; i += LANES) {
        vfloat tilt = v_load(tilts + i), x = v_load(bodies + i) * v_exp(tilt);
        x = v_scale_to_floor(x, v_splat(1.0f / rate), v_splat(FLOOR * rate));
        v_store(out + i, v_select(v_iota() + i < n, x, v_splat(0.0f)));
    }
}

/* Normalise LANES Dirichlet draws that stand side by side, one per lane, in n rows
 * of bodies and tilts. The first `width` lanes are written out, the others zeroed. */
static inline void finish_dirichlets(float *bodies, const float *tilts, int64_t n, int width,
                                     float *out, int64_t stride) {
    vfloat top = v_load(tilts), total = {0}, lost = {0};
    for (int64_t i = 1; i < n; i++) top = v_max(top, v_load(tilts + i * LANES));
    for (int64_t i = 0; i < n; i++) {
        vfloat x = v_load(bodies + i * LANES) * v_exp(v_load(tilts + i * LANES) - top);
        v_store(bodies + i * LANES, x);
        vfloat step = x - lost, sum = total + step; /* Kahan's summation */
        lost = (sum - total) - step;
        total = sum;
    }
    vfloat scale = 1.0f / total, smallest = FLOOR * total;
    for (int64_t i = 0; i < n; i++) {
        vfloat x = v_scale_to_floor(v_load(bodies + i * LANES), scale, smallest);
        v_store(out + i * stride, v_select(v_iota() < width, x, v_splat(0.0f)));
    }
}

#endif
