/* One vector type and a dozen operations, for three instruction sets.
 *
 * The kernels are compiled once per instruction set (see setup.py). Arithmetic
 * uses the vector extensions of GCC and Clang, which the portable build turns
 * into SSE2 or NEON. Loads and stores need no alignment.
 */
#ifndef SK_SIMD_H
#define SK_SIMD_H

#include <math.h>
#include <stdint.h>

#if defined(SK_AVX512)
#include <immintrin.h>
#define LANES 16
#define SK_X86(op) _mm512_##op
#elif defined(SK_AVX2)
#include <immintrin.h>
#define LANES 8
#define SK_X86(op) _mm256_##op
#else
#define LANES 4
#endif

#define SK_INLINE static inline __attribute__((always_inline))
#define FOR_LANES(i) for (int i = 0; i < LANES; i++)

typedef float vfloat __attribute__((vector_size(4 * LANES), aligned(4)));
typedef int32_t vint __attribute__((vector_size(4 * LANES), aligned(4)));
typedef uint32_t vuint __attribute__((vector_size(4 * LANES), aligned(4)));
typedef float four_floats __attribute__((vector_size(16), aligned(4)));

SK_INLINE vfloat v_load(const float *p) { return *(const vfloat *)p; }
SK_INLINE void v_store(float *p, vfloat x) { *(vfloat *)p = x; }
SK_INLINE vfloat v_splat(float x) { return x - (vfloat){0}; }
SK_INLINE vfloat v_float(vint x) { return __builtin_convertvector(x, vfloat); }
SK_INLINE vint v_int(vfloat x) { return __builtin_convertvector(x, vint); }

/* Ask for memory that is needed soon. It arrives in the second-level cache. */
SK_INLINE void prefetch(const void *p) { __builtin_prefetch(p, 0, 2); }
SK_INLINE void prefetch_row(const void *p, int64_t n_bytes) {
    for (int64_t i = 0; i < n_bytes; i += 64) prefetch((const char *)p + i);
}

SK_INLINE vint v_iota(void) {
    static const int32_t iota[16] = {0, 1, 2, 3, 4, 5, 6, 7, 8, 9, 10, 11, 12, 13, 14, 15};
    return *(const vint *)iota;
}

/* A mask is the result of a comparison: -1 where it holds, 0 elsewhere. */
SK_INLINE vfloat v_select(vint mask, vfloat yes, vfloat no) {
    return (vfloat)((mask & (vint)yes) | (~mask & (vint)no));
}

#ifdef SK_X86
SK_INLINE vfloat v_max(vfloat a, vfloat b) { return SK_X86(max_ps)(a, b); }
SK_INLINE vfloat v_min(vfloat a, vfloat b) { return SK_X86(min_ps)(a, b); }
SK_INLINE vfloat v_sqrt(vfloat x) { return SK_X86(sqrt_ps)(x); }
#else
SK_INLINE vfloat v_max(vfloat a, vfloat b) { return v_select(a > b, a, b); }
SK_INLINE vfloat v_min(vfloat a, vfloat b) { return v_select(a < b, a, b); }
SK_INLINE vfloat v_sqrt(vfloat x) {
    FOR_LANES(i) x[i] = sqrtf(x[i]);
    return x;
}
#endif

SK_INLINE vfloat v_inverse_sqrt(vfloat x) {
#if defined(SK_AVX512)
    vfloat guess = _mm512_rsqrt14_ps(x); /* One step of Newton's method completes it. */
    return guess + 0.5f * guess * (1.0f - x * guess * guess);
#else
    return 1.0f / v_sqrt(x);
#endif
}

/* Bit i is set where a[i] < b[i]. */
SK_INLINE unsigned v_less_bits(vfloat a, vfloat b) {
#if defined(SK_AVX512)
    return _mm512_cmp_ps_mask(a, b, _CMP_LT_OQ);
#elif defined(SK_AVX2)
    return _mm256_movemask_ps(_mm256_cmp_ps(a, b, _CMP_LT_OQ));
#else
    vint bits = (a < b) & (vint){1, 2, 4, 8};
    return bits[0] | bits[1] | bits[2] | bits[3];
#endif
}

SK_INLINE float v_sum(vfloat x) {
#if defined(SK_AVX512)
    return _mm512_reduce_add_ps(x);
#elif defined(SK_AVX2)
    __m128 half = _mm256_castps256_ps128(x) + _mm256_extractf128_ps(x, 1);
    half += _mm_movehl_ps(half, half);
    return half[0] + half[1];
#else
    return (x[0] + x[2]) + (x[1] + x[3]);
#endif
}

/* The sum of a padded row. */
SK_INLINE float row_sum(const float *x, int width) {
    vfloat total = {0};
    for (int i = 0; i < width; i += LANES) total += v_load(x + i);
    return v_sum(total);
}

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

#if defined(SK_AVX512)
/* Add step to the masked lanes. As a subtraction, GCC does it in place. */
SK_INLINE vint v_add_where(vint total, __mmask16 mask, int step) {
    return (vint)_mm512_mask_sub_epi32((__m512i)total, mask, (__m512i)total, _mm512_set1_epi32(-step));
}
#endif

/* Add one to the lanes of total where x < bounds. */
SK_INLINE vint v_count_below(vint total, int32_t x, vint bounds) {
#if defined(SK_AVX512)
    return v_add_where(total, _mm512_cmpgt_epi32_mask((__m512i)bounds, _mm512_set1_epi32(x)), 1);
#else
    return total - (bounds > x);
#endif
}

/* Bit i is set where x[i] > 0. */
SK_INLINE unsigned v_positive_bits(vint x) { return v_less_bits(v_splat(0.0f), v_float(x)); }

#ifdef SK_X86
/* Lane i becomes table[index[i]]. */
SK_INLINE vfloat v_lookup(vfloat table, vint index) {
#if defined(SK_AVX512)
    return _mm512_permutexvar_ps((__m512i)index, table);
#else
    return _mm256_permutevar8x32_ps(table, (__m256i)index);
#endif
}

SK_INLINE vint v_min_int(vint a, int b) {
#if defined(SK_AVX512)
    return (vint)_mm512_min_epi32((__m512i)a, _mm512_set1_epi32(b));
#else
    return (vint)_mm256_min_epi32((__m256i)a, _mm256_set1_epi32(b));
#endif
}

/* Add step to the lanes of total where a <= b. */
SK_INLINE vint v_add_if_le(vint total, int step, vfloat a, vfloat b) {
#if defined(SK_AVX512)
    return v_add_where(total, _mm512_cmp_ps_mask(a, b, _CMP_LE_OQ), step);
#else
    return step == 1 ? total - (a <= b) : total + ((a <= b) & step);
#endif
}
#endif

/* The widest instruction set that the processor and the operating system both
 * support: 2 for AVX-512, 1 for AVX2, otherwise 0. */
static inline int processor_level(void) {
#if defined(__x86_64__)
    __builtin_cpu_init();
    if (!__builtin_cpu_supports("avx2") || !__builtin_cpu_supports("fma")) return 0;
    return 1 + (__builtin_cpu_supports("avx512f") && __builtin_cpu_supports("avx512dq") &&
                __builtin_cpu_supports("avx512vl") && __builtin_cpu_supports("avx512bw"));
#else
    return 0;
#endif
}

#endif
