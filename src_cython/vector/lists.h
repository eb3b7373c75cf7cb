/* Lists of positions, built without a branch on the data. */
#ifndef SK_LISTS_H
#define SK_LISTS_H

#include "vector/simd.h"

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
    typedef int32_t four __attribute__((vector_size(16), aligned(4)));
    static const four places[16] = {{0},    {0},       {1},       {0, 1},   {2},    {0, 2},
                                    {1, 2}, {0, 1, 2}, {3},       {0, 3},   {1, 3}, {0, 1, 3},
                                    {2, 3}, {0, 2, 3}, {1, 2, 3}, {0, 1, 2, 3}};
    static const uint8_t sizes[16] = {0, 1, 1, 2, 1, 2, 2, 3, 1, 2, 2, 3, 2, 3, 3, 4};
    int found = 0;
    for (int lane = 0; lane < LANES; lane += 4, bits >>= 4) {
        *(four *)(out + found) = places[bits & 15] + (first + lane);
        found += sizes[bits & 15];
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
