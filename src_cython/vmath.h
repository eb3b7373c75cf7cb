/* Logarithm, exponential and sine on vectors, to about one unit of single precision. */
#ifndef SK_VMATH_H
#define SK_VMATH_H

#include "simd.h"

/* x must be positive and normal. With x = 2^e m and m near 1,
 * log m = 2 atanh(s) for s = (m - 1) / (m + 1), and |s| < 0.172. */
SK_INLINE vfloat v_log(vfloat x) {
    vint e = ((vint)x - 0x3f3504f3) >> 23;
    vfloat m = (vfloat)((vuint)x - ((vuint)e << 23));
    vfloat s = (m - 1.0f) / (m + 1.0f), z = s * s;
    vfloat series = 2.0f + z * (2.0f / 3 + z * (2.0f / 5 + z * (2.0f / 7 + z * (2.0f / 9))));
    return v_float(e) * 0.69314718056f + s * series;
}

/* x must be at most 88. Arguments below -60 count as -60, so that no product
 * of the result is denormal. */
SK_INLINE vfloat v_exp(vfloat x) {
    x = v_max(x, v_splat(-60.0f));
    vint e = __builtin_convertvector(x * 1.44269504089f + 128.5f, vint) - 128;
    vfloat r = x - v_float(e) * 0.693359375f + v_float(e) * 2.12194440e-4f;
    vfloat tail = 1.0f / 24 + r * (1.0f / 120 + r * (1.0f / 720 + r * (1.0f / 5040)));
    vfloat p = 1.0f + r * (1.0f + r * (0.5f + r * (1.0f / 6 + r * tail)));
    return (vfloat)((vuint)p + ((vuint)e << 23));
}

/* Sine and cosine of 2 h for |h| <= pi / 4, from the series at h. */
SK_INLINE void v_sincos_doubled(vfloat h, vfloat *sine, vfloat *cosine) {
    vfloat z = h * h;
    vfloat s = h * (1.0f + z * (-1.0f / 6 + z * (1.0f / 120 + z * (-1.0f / 5040 + z * (1.0f / 362880)))));
    vfloat c = 1.0f + z * (-0.5f + z * (1.0f / 24 + z * (-1.0f / 720 + z * (1.0f / 40320))));
    *sine = 2.0f * s * c;
    *cosine = (c - s) * (c + s);
}

/* The sum of weights[i] * log(x[i]). Both arrays need room for one more vector. */
static inline double weighted_log_sum(float *weights, float *x, int n) {
    v_store(weights + n, v_splat(0.0f));
    v_store(x + n, v_splat(1.0f));
    vfloat total = {0};
    for (int i = 0; i < n; i += LANES)
        total += v_load(weights + i) * v_log(v_max(v_load(x + i), v_splat(1e-37f)));
    return v_sum(total);
}

#endif
