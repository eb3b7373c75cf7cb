/* Arithmetic on padded rows. */
#ifndef SK_PRODUCTS_H
#define SK_PRODUCTS_H

#include <string.h>

#include "vector/shuffles.h"
#include "vector/vmath.h"

SK_INLINE float row_sum(const float *x, int width) {
    vfloat total = {0};
    for (int i = 0; i < width; i += LANES) total += v_load(x + i);
    return v_sum(total);
}

SK_INLINE float row_dot(const float *x, const float *y, int width) {
    vfloat total = {0};
    for (int i = 0; i < width; i += LANES) total += v_load(x + i) * v_load(y + i);
    return v_sum(total);
}

/* The row must not be negative. */
SK_INLINE float row_max(const float *x, int width) {
    vfloat tops = {0};
    float top = 0;
    for (int i = 0; i < width; i += LANES) tops = v_max(tops, v_load(x + i));
    FOR_LANES(i) top = tops[i] > top ? tops[i] : top;
    return top;
}

SK_INLINE void column_maxima(const float *matrix, int64_t n_rows, int stride, float *out) {
    for (int j = 0; j < stride; j += LANES) {
        vfloat top = v_load(matrix + j);
        for (int64_t i = 1; i < n_rows; i++) top = v_max(top, v_load(matrix + i * stride + j));
        v_store(out + j, top);
    }
}

/* out[i] = matrix[rows[i]] . x, four rows at a time to hide the adds' latency. */
static inline void dot_rows(const float *matrix, int64_t stride, const int32_t *rows, int64_t n,
                            const float *x, int width, float *out) {
    for (int64_t i = 0; i < n; i += 4) {
        const float *row[4];
        vfloat total[4] = {{0}};
        for (int r = 0; r < 4; r++) row[r] = matrix + rows[i + r < n ? i + r : i] * stride;
        for (int j = 0; j < width; j += LANES)
            for (int r = 0; r < 4; r++) total[r] += v_load(row[r] + j) * v_load(x + j);
        four_floats sums = v_sum_four(total);
        if (i + 4 <= n) memcpy(out + i, &sums, sizeof sums);
        else for (int r = 0; i + r < n; r++) out[i + r] = sums[r];
    }
}

SK_INLINE void add_rows_block(const float *matrix, int64_t stride, const int32_t *rows, int64_t n,
                              const float *weights, float *out, const int n_vectors) {
    vfloat total[8];
    for (int j = 0; j < n_vectors; j++) total[j] = v_load(out + j * LANES);
    for (int64_t i = 0; i < n; i++) {
        const float *row = matrix + rows[i] * stride;
        for (int j = 0; j < n_vectors; j++) total[j] += weights[i] * v_load(row + j * LANES);
    }
    for (int j = 0; j < n_vectors; j++) v_store(out + j * LANES, total[j]);
}

/* out += sum of weights[i] * matrix[rows[i]], in even blocks that stay in registers. */
static void add_rows(const float *matrix, int64_t stride, const int32_t *rows, int64_t n,
                     const float *weights, int width, float *out) {
    int left = (width + LANES - 1) / LANES;
    for (int blocks = (left + 7) / 8; blocks; blocks--) {
        int size = left / blocks;
#define SK_BLOCK(s) case s: add_rows_block(matrix, stride, rows, n, weights, out, s); break;
        switch (size) {
            SK_BLOCK(1) SK_BLOCK(2) SK_BLOCK(3) SK_BLOCK(4)
            SK_BLOCK(5) SK_BLOCK(6) SK_BLOCK(7) SK_BLOCK(8)
        }
        matrix += size * LANES, out += size * LANES, left -= size;
    }
}

/* Write a padded matrix's transpose, also padded, in blocks of four by four. */
static void transpose(const float *matrix, int64_t stride, int n_rows, int width, float *out,
                      int64_t out_stride) {
    for (int64_t i = 0; i < out_stride; i += 4)
        for (int64_t j = 0; j < width; j += 4) {
            four_floats x[4] = {{0}};
            for (int r = 0; r < 4; r++)
                if (i + r < n_rows) x[r] = *(const four_floats *)(matrix + (i + r) * stride + j);
            for (int c = 0; c < 4; c++)
                if (j + c < width)
                    *(four_floats *)(out + (j + c) * out_stride + i) = (four_floats){x[0][c], x[1][c], x[2][c], x[3][c]};
        }
}

/* The tables that `customers` are expected to open: the sum of a / (a + i) by the
 * midpoint rule, and linear below one customer, who is then present or absent. */
static inline void expect_tables(const float *customers, const float *shapes, int width, float *out) {
    for (int i = 0; i < width; i += LANES) {
        vfloat n = v_load(customers + i), a = v_load(shapes + i);
        vfloat x = v_max(n - 1.0f, v_splat(0.0f)) / (a + 0.5f);
        vfloat growth = v_select(x < 0.01f, x * (1.0f - 0.5f * x), v_log(1.0f + x));
        v_store(out + i, v_min(n, v_splat(1.0f)) + a * growth);
    }
}

/* Add the rows counts[rows[i]] to a padded row, or subtract them if sign is negative. */
SK_INLINE void add_count_rows(const int64_t *counts, int64_t stride, const int32_t *rows, const int n,
                              int sign, int64_t *out) {
    typedef int64_t vlong __attribute__((vector_size(4 * LANES), aligned(8)));
    const int64_t *row[n];
    for (int i = 0; i < n; i++) row[i] = counts + rows[i] * stride;
#pragma GCC unroll 1
    for (int64_t j = 0; j < stride; j += LANES) {
        vlong low = {0}, high = {0};
        for (int i = 0; i < n; i++) low += *(const vlong *)(row[i] + j), high += *(const vlong *)(row[i] + j + LANES / 2);
        *(vlong *)(out + j) += sign < 0 ? -low : low;
        *(vlong *)(out + j + LANES / 2) += sign < 0 ? -high : high;
    }
}

/* Exact below 2^52, and vectorisable where no instruction converts 64-bit integers. */
SK_INLINE double count_as_double(int64_t count) {
    union { int64_t bits; double value; } pun = {count | 0x4330000000000000LL};
    return pun.value - 0x1p52;
}

#endif
