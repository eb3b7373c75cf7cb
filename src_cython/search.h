/* Categorical draws from products of weights, a vector of tokens at a time.
 *
 * Weights are summed down each lane, which needs no shuffles: running[i] holds
 * the sums of vectors 0..i. A token picks a lane by the lanes' totals, then a
 * vector by that lane's running sums. Its category is vector * LANES + lane.
 */
#ifndef SK_SEARCH_H
#define SK_SEARCH_H

#include "stream.h"

/* Append n vectors of a * b to the `done` vectors already in running. */
SK_INLINE void run_products(const float *a, const float *b, int n, float *running, int done) {
    running += done * LANES;
    vfloat total = done ? v_load(running - LANES) : v_splat(0.0f);
    for (int i = 0; i < n * LANES; i += LANES) {
        total += v_load(a + i) * v_load(b + i);
        v_store(running + i, total);
    }
}

/* Cumulate the lanes' totals into bounds, and return the sum of all weights. */
SK_INLINE float close_running(const float *running, int n, float *bounds) {
    v_store(bounds, v_prefix_sum(v_load(running + (n - 1) * LANES)));
    return bounds[LANES - 1];
}

/* Draw n_tokens categories, none above `last`. Writes up to the next whole vector. */
SK_INLINE void search_tokens(Stream *stream, const float *running, int n, const float *bounds,
                             int last, int n_tokens, int32_t *out) {
    const float *totals = running + (n - 1) * LANES;
    for (int token = 0; token < n_tokens; token += LANES) {
        vfloat across = v_uniform(&stream->lanes) * bounds[LANES - 1];
        vfloat down = v_uniform(&stream->lanes);
#ifdef SK_X86
        vint lane = {0}, depth = {0};
        for (int step = LANES / 2; step; step /= 2)
            lane = v_add_if_le(lane, step, v_lookup(v_load(bounds), lane + (step - 1)), across);
        down *= v_lookup(v_load(totals), lane);
        for (int i = 0; i < n - 1; i++)
            depth = v_add_if_le(depth, 1, v_lookup(v_load(running + i * LANES), lane), down);
        vint category = depth * LANES + lane, fits = category <= last;
        *(vint *)(out + token) = (fits & category) | (~fits & last);
#else
        vint lanes = -((across >= bounds[0]) + (across >= bounds[1]) + (across >= bounds[2]));
        for (int i = 0; i < LANES && token + i < n_tokens; i++) {
            int category = lanes[i];
            float target = down[i] * totals[category];
            for (int span = n; span > 1; span -= span / 2)
                category += (running[category + (span / 2 - 1) * LANES] <= target) * (span / 2 * LANES);
            out[token + i] = category < last ? category : last;
        }
#endif
    }
}

/* Writes up to the next whole vector. */
SK_INLINE void repeat_index(int32_t *out, int32_t value, int n) {
    for (int i = 0; i < n; i += LANES) *(vint *)(out + i) = value + (vint){0};
}

/* List the positions below n at which x exceeds the threshold. Padding must not exceed it. */
SK_INLINE int list_above(const float *x, int n, float threshold, int32_t *out) {
    int found = 0;
    for (int i = 0; i < n; i += LANES) {
        unsigned bits = v_less_bits(v_splat(threshold), v_load(x + i));
#if defined(SK_AVX512)
        *(vint *)(out + found) = (vint)_mm512_maskz_compress_epi32(bits, (__m512i)(v_iota() + i));
        found += __builtin_popcount(bits);
#else
        FOR_LANES(lane) {
            out[found] = i + lane;
            found += bits >> lane & 1;
        }
#endif
    }
    return found;
}

#endif
