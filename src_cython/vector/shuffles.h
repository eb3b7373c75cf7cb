/* The vector operations that move values between lanes. */
#ifndef SK_SHUFFLES_H
#define SK_SHUFFLES_H

#include "vector/simd.h"

/* The sums of four vectors, for little more than the price of one. */
SK_INLINE four_floats v_sum_four(const vfloat x[4]) {
#ifdef SK_X86
    vfloat ab = SK_X86(unpacklo_ps)(x[0], x[1]) + SK_X86(unpackhi_ps)(x[0], x[1]);
    vfloat cd = SK_X86(unpacklo_ps)(x[2], x[3]) + SK_X86(unpackhi_ps)(x[2], x[3]);
    vfloat all = SK_X86(shuffle_ps)(ab, cd, 0x44) + SK_X86(shuffle_ps)(ab, cd, 0xee);
#if defined(SK_AVX512)
    __m256 eight = _mm512_castps512_ps256(all) + _mm512_extractf32x8_ps(all, 1);
#else
    __m256 eight = all;
#endif
    return _mm256_castps256_ps128(eight) + _mm256_extractf128_ps(eight, 1);
#else
    return (four_floats){v_sum(x[0]), v_sum(x[1]), v_sum(x[2]), v_sum(x[3])};
#endif
}

/* Lane i becomes the sum of lanes 0..i. */
#if defined(SK_AVX512)
#define SK_SHIFT(type, x, n) (type) _mm512_alignr_epi32((__m512i)x, _mm512_setzero_si512(), 16 - n)
#define SK_PREFIX_SUM(type, x) \
    x += SK_SHIFT(type, x, 1), x += SK_SHIFT(type, x, 2), x += SK_SHIFT(type, x, 4), x += SK_SHIFT(type, x, 8)
#elif defined(SK_AVX2)
#define SK_PREFIX_SUM(type, x)                                                                    \
    x += (type)_mm256_slli_si256((__m256i)x, 4), x += (type)_mm256_slli_si256((__m256i)x, 8);     \
    __m256 ends = _mm256_permute_ps((__m256)x, 0xff);                                             \
    x += (type)_mm256_permute2f128_ps(ends, ends, 0x08)
#else
#define SK_PREFIX_SUM(type, x) for (int i = 1; i < LANES; i++) x[i] += x[i - 1]
#endif
SK_INLINE vfloat v_prefix_sum(vfloat x) { SK_PREFIX_SUM(vfloat, x); return x; }
SK_INLINE vint v_prefix_sum_int(vint x) { SK_PREFIX_SUM(vint, x); return x; }

/* The last lane, in every lane. */
SK_INLINE vint v_last(vint x) {
#if defined(SK_AVX2)
    return (vint)_mm256_permutevar8x32_epi32((__m256i)x, _mm256_set1_epi32(7));
#else
    return x[LANES - 1] + (vint){0};
#endif
}

/* Move the lanes up by one, and begin with the last lane of `before`. */
SK_INLINE vint v_shift_in(vint before, vint x) {
#if defined(SK_AVX512)
    return (vint)_mm512_alignr_epi32((__m512i)x, (__m512i)before, 15);
#elif defined(SK_AVX2)
    return (vint)_mm256_alignr_epi8((__m256i)x, _mm256_permute2x128_si256((__m256i)before, (__m256i)x, 0x21), 12);
#else
    return (vint){before[3], x[0], x[1], x[2]};
#endif
}

SK_INLINE four_floats gather_four(const float *table, const int32_t *index) {
    four_floats x = {table[index[0]], table[index[1]], table[index[2]], table[index[3]]};
#ifdef SK_X86
    __asm__ volatile("" : "+x"(x)); /* Or GCC loads all indices first, and runs out of registers. */
#endif
    return x;
}

/* Lane i becomes table[index[i]], from a padded row of `stride` items. Permutes and
 * single loads are both faster than the processors' own gathers. */
SK_INLINE vfloat v_gather(const float *table, int stride, const int32_t *index) {
#if defined(SK_AVX512)
    if (stride <= 256) {
        __m512i at = _mm512_loadu_si512(index);
        vfloat x = _mm512_permutexvar_ps(at, v_load(table + stride - 16));
#pragma GCC unroll 8
        for (int i = 0; i < 256; i += 32) {
            if (i + 32 > stride) break;
            vfloat pair = _mm512_permutex2var_ps(v_load(table + i), at, v_load(table + i + 16));
            x = _mm512_mask_mov_ps(x, _mm512_cmpeq_epi32_mask(_mm512_srli_epi32(at, 5), _mm512_set1_epi32(i / 32)), pair);
        }
        return x;
    }
#else
    (void)stride;
#endif
#ifdef SK_X86
    __m256 low = _mm256_set_m128(gather_four(table, index + 4), gather_four(table, index));
#endif
#if defined(SK_AVX512)
    __m256 high = _mm256_set_m128(gather_four(table, index + 12), gather_four(table, index + 8));
    return _mm512_insertf32x8(_mm512_castps256_ps512(low), high, 1);
#elif defined(SK_AVX2)
    return low;
#else
    return gather_four(table, index);
#endif
}

#ifdef SK_X86
/* Lane i becomes table[index[i]]. */
SK_INLINE vfloat v_lookup(vfloat table, vint index) {
#if defined(SK_AVX512)
    return _mm512_permutexvar_ps((__m512i)index, table);
#else
    return _mm256_permutevar8x32_ps(table, (__m256i)index);
#endif
}
#endif

#endif
