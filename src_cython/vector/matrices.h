/* Products of whole matrices with padded rows, in blocks that stay in registers. */
#ifndef SK_MATRICES_H
#define SK_MATRICES_H

#include "vector/shuffles.h"

#define STRIP 16 /* the padding: a whole number of vectors */

SK_INLINE void multiply_strip(const float *weights, int64_t n_out, int64_t n_in, const float *rows, int64_t stride,
                              float *out, const int n_vectors) {
    for (int64_t i = 0; i < n_out; i += 4) {
        const float *weight[4];
        vfloat sums[4][4] = {{{0}}};
        for (int r = 0; r < 4; r++) weight[r] = weights + (i + r < n_out ? i + r : i) * n_in;
#pragma GCC unroll 1
        for (int64_t j = 0; j < n_in; j++)
            for (int r = 0; r < 4; r++)
                for (int s = 0; s < n_vectors; s++) sums[r][s] += weight[r][j] * v_load(rows + j * stride + s * LANES);
        for (int r = 0; r < 4; r++)
            for (int s = 0; s < n_vectors; s++)
                if (i + r < n_out) v_store(out + (i + r) * stride + s * LANES, sums[r][s]);
    }
}

/* out (n_out, stride) = weights (n_out, n_in) @ rows (n_in, stride) */
static void multiply_rows(const float *weights, int64_t n_out, int64_t n_in, const float *rows, int64_t stride,
                          float *out) {
    int64_t first = 0;
    for (; LANES == STRIP && first + 3 * STRIP <= stride; first += 3 * STRIP)
        multiply_strip(weights, n_out, n_in, rows + first, stride, out + first, 3);
    for (; first < stride; first += STRIP)
        multiply_strip(weights, n_out, n_in, rows + first, stride, out + first, STRIP / LANES);
}

/* out (n_left, n_right) = left (n_left, stride) @ right.T */
static void dot_all_rows(const float *left, int64_t n_left, const float *right, int64_t n_right, int64_t stride,
                         float *out) {
    for (int64_t i = 0; i < n_left; i += 3)
        for (int64_t j = 0; j < n_right; j += 4) {
            const float *a[3], *b[4];
            vfloat sums[3][4] = {{{0}}};
            for (int r = 0; r < 3; r++) a[r] = left + (i + r < n_left ? i + r : i) * stride;
            for (int s = 0; s < 4; s++) b[s] = right + (j + s < n_right ? j + s : j) * stride;
#pragma GCC unroll 1
            for (int64_t k = 0; k < stride; k += LANES)
                for (int s = 0; s < 4; s++)
                    for (int r = 0; r < 3; r++) sums[r][s] += v_load(a[r] + k) * v_load(b[s] + k);
            for (int r = 0; r < 3; r++) {
                four_floats found = v_sum_four(sums[r]);
                for (int s = 0; s < 4; s++)
                    if (i + r < n_left && j + s < n_right) out[(i + r) * n_right + j + s] = found[s];
            }
        }
}

#endif
