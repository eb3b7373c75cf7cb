/* Categorical draws from products of weights, a vector of tokens at a time.
 *
 * Weights are summed down each lane, which needs no shuffles: running[i] holds
 * the sums of vectors 0..i. A token picks a lane by the lanes' totals, then a
 * vector by that lane's running sums. Its category is vector * LANES + lane.
 */
#ifndef SK_SEARCH_H
#define SK_SEARCH_H

#include "vector/shuffles.h"
#include "random/stream.h"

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

#ifdef SK_X86
#define EACH(w) for (int w = 0; w < ways; w++)

/* Search for one or two vectors of tokens side by side, which hides each step's latency. */
SK_INLINE void search_vectors(Lanes *lanes, const float *running, int n, const float *bounds, int last,
                              int32_t *out, const int ways) {
    const vfloat edges = v_load(bounds), totals = v_load(running + (n - 1) * LANES);
    vfloat across[2], down[2];
    vint lane[2] = {{0}}, depth[2] = {{0}};
    EACH(w) across[w] = v_uniform(lanes, bounds[LANES - 1]);
    EACH(w) lane[w] = v_add_if_le(lane[w], LANES / 2, v_splat(bounds[LANES / 2 - 1]), across[w]);
    for (int step = LANES / 4; step; step /= 2) {
        vfloat ahead = v_lookup(edges, v_iota() + (step - 1));
        EACH(w) lane[w] = v_add_if_le(lane[w], step, v_lookup(ahead, lane[w]), across[w]);
    }
    /* Kept inside the lane, so that rounding cannot reach a weight of zero. */
    EACH(w) down[w] = v_min(v_max(across[w] - v_lookup(edges - totals, lane[w]), v_splat(0.0f)),
                            v_lookup(totals * (1.0f - 0x1p-23f), lane[w]));
    const float *p = running, *end = running + (n - 1) * LANES;
#if defined(SK_AVX512)
    /* Seven sums at a time, by bisection, with three comparisons in place of seven. */
#define SK_EITHER(a, b, index) _mm512_permutex2var_ps(v_load(p + a * LANES), (__m512i)index, v_load(p + b * LANES))
#pragma GCC unroll 1
    for (; p + 7 * LANES <= end; p += 7 * LANES) EACH(w) {
        __mmask16 high = _mm512_cmp_ps_mask(v_lookup(v_load(p + 3 * LANES), lane[w]), down[w], _CMP_LE_OQ);
        vint side = v_add_where(lane[w], high, 16);
        __mmask16 middle = _mm512_cmp_ps_mask(SK_EITHER(1, 5, side), down[w], _CMP_LE_OQ);
        vfloat leaf = _mm512_mask_blend_ps(middle, SK_EITHER(0, 4, side), SK_EITHER(2, 6, side));
        depth[w] = v_add_where(depth[w], high, 4);
        depth[w] = v_add_if_le(v_add_where(depth[w], middle, 2), 1, leaf, down[w]);
    }
#endif
#pragma GCC unroll 2
    for (; p < end; p += LANES) EACH(w) depth[w] = v_add_if_le(depth[w], 1, v_lookup(v_load(p), lane[w]), down[w]);
    EACH(w) *(vint *)(out + w * LANES) = v_min_int(depth[w] * LANES + lane[w], last);
}
#endif

/* Draw n_tokens categories, none above `last`. Writes up to the next whole vector.
 * Given a histogram, also counts them: each pair of vectors while the next is being searched. */
SK_INLINE void search_tokens(Stream *stream, const float *running, int n, const float *bounds,
                             int last, int n_tokens, int32_t *out, int64_t *histogram) {
    Lanes lanes = stream->lanes;
    int counted = 0;
#ifdef SK_X86
    int token = 0;
    for (; token + LANES < n_tokens; token += 2 * LANES) {
        search_vectors(&lanes, running, n, bounds, last, out + token, 2);
        if (histogram && token) for (int i = 0; i < 2 * LANES; i++) histogram[out[counted++]]++;
    }
    if (token < n_tokens) search_vectors(&lanes, running, n, bounds, last, out + token, 1);
#else
    const float *totals = running + (n - 1) * LANES;
    for (int token = 0; token < n_tokens; token += LANES) {
        vfloat across = v_uniform(&lanes, bounds[LANES - 1]), down = v_uniform(&lanes, 1.0f);
        vint category = -((across >= bounds[0]) + (across >= bounds[1]) + (across >= bounds[2]));
        int at[LANES];
        FOR_LANES(i) down[i] *= totals[at[i] = category[i]];
        for (int span = n; span > 1; span -= span / 2)
            FOR_LANES(i) at[i] += -(running[at[i] + (span / 2 - 1) * LANES] <= down[i]) & span / 2 * LANES;
        FOR_LANES(i) out[token + i] = at[i] < last ? at[i] : last;
    }
#endif
    while (histogram && counted < n_tokens) histogram[out[counted++]]++;
    stream->lanes = lanes;
}

#endif
