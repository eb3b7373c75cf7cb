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

#ifdef SK_X86
/* For each lane of `down`: how many of the first n running sums of lane `lane` it reaches. */
SK_INLINE vint v_depth(const float *running, int n, vint lane, vfloat down) {
    vint depth = {0};
    int i = 0;
    /* Seven sums at a time, by bisection, with three comparisons in place of seven. */
    for (; i + 7 <= n; i += 7) {
        const float *p = running + i * LANES;
#if defined(SK_AVX512)
#define SK_EITHER(a, b, index) _mm512_permutex2var_ps(v_load(p + a * LANES), (__m512i)index, v_load(p + b * LANES))
        __mmask16 high = _mm512_cmp_ps_mask(v_lookup(v_load(p + 3 * LANES), lane), down, _CMP_LE_OQ);
        __m512i side = _mm512_mask_add_epi32((__m512i)lane, high, (__m512i)lane, _mm512_set1_epi32(16));
        __mmask16 middle = _mm512_cmp_ps_mask(SK_EITHER(1, 5, side), down, _CMP_LE_OQ);
        vfloat leaf = _mm512_mask_blend_ps(middle, SK_EITHER(0, 4, side), SK_EITHER(2, 6, side));
        depth = (vint)_mm512_mask_add_epi32((__m512i)depth, high, (__m512i)depth, _mm512_set1_epi32(4));
        depth = (vint)_mm512_mask_add_epi32((__m512i)depth, middle, (__m512i)depth, _mm512_set1_epi32(2));
        depth = v_add_if_le(depth, 1, leaf, down);
#else
        for (int j = 0; j < 7; j++) depth = v_add_if_le(depth, 1, v_lookup(v_load(p + j * LANES), lane), down);
#endif
    }
    for (; i < n; i++) depth = v_add_if_le(depth, 1, v_lookup(v_load(running + i * LANES), lane), down);
    return depth;
}
#endif

/* Draw n_tokens categories, none above `last`. Writes up to the next whole vector.
 * Given a histogram, also counts them: each vector while the next is being searched. */
SK_INLINE void search_tokens(Stream *stream, const float *running, int n, const float *bounds,
                             int last, int n_tokens, int32_t *out, int64_t *histogram) {
    const float *totals = running + (n - 1) * LANES;
    Lanes lanes = stream->lanes;
    int counted = 0;
#ifdef SK_X86
    const vfloat edges = v_load(bounds), starts = edges - v_load(totals);
    const vfloat highest = v_load(totals) * (1.0f - 0x1p-23f), total = v_splat(bounds[LANES - 1]);
    for (int token = 0; token < n_tokens; token += LANES) {
        vfloat across = v_uniform(&lanes) * total;
        vint lane = {0};
        for (int step = LANES / 2; step; step /= 2)
            lane = v_add_if_le(lane, step, v_lookup(edges, lane + (step - 1)), across);
        /* Kept inside the lane, so that rounding cannot reach a weight of zero. */
        vfloat down = v_max(across - v_lookup(starts, lane), v_splat(0.0f));
        down = v_min(down, v_lookup(highest, lane));
        *(vint *)(out + token) = v_min_int(v_depth(running, n - 1, lane, down) * LANES + lane, last);
        if (histogram && token) FOR_LANES(i) histogram[out[counted++]]++;
    }
#else
    for (int token = 0; token < n_tokens; token += LANES) {
        vfloat across = v_uniform(&lanes) * bounds[LANES - 1], down = v_uniform(&lanes);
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

/* Writes up to the next whole vector. */
SK_INLINE void repeat_index(int32_t *out, int32_t value, int n) {
    for (int i = 0; i < n; i += LANES) *(vint *)(out + i) = value + (vint){0};
}

/* Append first + i for each bit i that is set. Writes up to the next whole vector. */
SK_INLINE int list_bits(unsigned bits, int first, int32_t *out) {
#if defined(SK_AVX512)
    *(vint *)out = (vint)_mm512_maskz_compress_epi32(bits, (__m512i)(v_iota() + first));
    return __builtin_popcount(bits);
#else
    int found = 0;
    FOR_LANES(lane) {
        out[found] = first + lane;
        found += bits >> lane & 1;
    }
    return found;
#endif
}

/* List the positions below n at which x exceeds the threshold. Padding must not exceed it. */
SK_INLINE int list_above(const float *x, int n, float threshold, int32_t *out) {
    int found = 0;
    for (int i = 0; i < n; i += LANES)
        found += list_bits(v_less_bits(v_splat(threshold), v_load(x + i)), i, out + found);
    return found;
}

/* List the positions of a padded row's positive counts. */
SK_INLINE int list_positive(const int64_t *counts, int n, int32_t *out) {
    int found = 0;
#if defined(SK_AVX512)
    for (int i = 0; i < n; i += LANES) {
        __m512i low = _mm512_loadu_si512(counts + i), high = _mm512_loadu_si512(counts + i + 8);
        unsigned bits = _mm512_test_epi64_mask(low, low) | _mm512_test_epi64_mask(high, high) << 8;
        found += list_bits(bits, i, out + found);
    }
#else
    for (int i = 0; i < n; i++) {
        out[found] = i;
        found += counts[i] > 0;
    }
#endif
    return found;
}

#endif
