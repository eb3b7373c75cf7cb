/* Logarithm, exponential and sine on vectors, to about one unit of single precision. */
#ifndef SK_VMATH_H
#define SK_VMATH_H

#include "vector/simd.h"

/* x must be positive and normal. With x = 2^e (1 + f) and f in [-0.3, 0.42], the series
 * of log(1 + f) from its third term on is a Chebyshev interpolant. A form with a
 * division is shorter, but leaves the gamma draws waiting for the divider. */
SK_INLINE vfloat v_log(vfloat x) {
    vint e = ((vint)x - 0x3f3504f3) >> 23;
    vfloat f = (vfloat)((vuint)x - ((vuint)e << 23)) - 1.0f, z = f * f;
    vfloat low = 0.333333307f - 0.250003064f * f + z * (0.200010451f - 0.166412815f * f);
    vfloat high = 0.142144957f - 0.129981834f * f + z * (0.126223211f - 0.0790274637f * f);
    return v_float(e) * 0.69314718056f + (f + z * (f * (low + z * z * high) - 0.5f));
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
