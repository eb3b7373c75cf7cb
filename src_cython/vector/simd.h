/* One vector type and its plain operations, for three instruction sets.
 *
 * The kernels are compiled once per instruction set (see setup.py). Arithmetic
 * uses the vector extensions of GCC and Clang, which the portable build turns
 * into SSE2 or NEON. Loads and stores need no alignment.
 */
#ifndef SK_SIMD_H
#define SK_SIMD_H

#include <math.h>
#include <stdint.h>

#if defined(_WIN32)
#include "vector/cpuid_level.h"
#endif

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

SK_INLINE vfloat v_reciprocal(vfloat x) {
#if defined(SK_AVX512)
    vfloat guess = _mm512_rcp14_ps(x);
    return guess + guess * (1.0f - x * guess);
#else
    return 1.0f / x;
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
SK_INLINE vint v_min_int(vint a, int b) {
#if defined(SK_AVX512)
    return (vint)_mm512_min_epi32((__m512i)a, _mm512_set1_epi32(b));
#else
    return (vint)_mm256_min_epi32((__m256i)a, _mm256_set1_epi32(b));
#endif
}
#endif

/* Add step to the lanes of total where a <= b. */
SK_INLINE vint v_add_if_le(vint total, int step, vfloat a, vfloat b) {
#if defined(SK_AVX512)
    return v_add_where(total, _mm512_cmp_ps_mask(a, b, _CMP_LE_OQ), step);
#else
    return step == 1 ? total - (a <= b) : total + ((a <= b) & step);
#endif
}

/* The widest instruction set that the processor and the operating system both
 * support: 2 for AVX-512, 1 for AVX2, otherwise 0. */
static inline int processor_level(void) {
#if defined(_WIN32)
    return level_by_cpuid();
#elif defined(__x86_64__)
    __builtin_cpu_init();
    if (!__builtin_cpu_supports("avx2") || !__builtin_cpu_supports("fma")) return 0;
    return 1 + (__builtin_cpu_supports("avx512f") && __builtin_cpu_supports("avx512dq") &&
                __builtin_cpu_supports("avx512vl") && __builtin_cpu_supports("avx512bw"));
#else
    return 0;
#endif
}

#endif
