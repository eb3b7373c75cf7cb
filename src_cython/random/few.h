/* A batch of multinomial draws with few tokens among many categories.
 *
 * Draw i has the weights matrix[rows[i]] * x, of one product or of two, end to end. Only
 * their sums down each lane are kept. A token picks a lane by those, and then a vector by
 * adding them up again. Its category is vector * LANES + lane. For more tokens, the urn's
 * running sums pay.
 */
#ifndef SK_FEW_H
#define SK_FEW_H

#include "random/multinomial.h"

#define FEW_TOKENS 8 /* in one draw, at most */
#define FEW_CAPACITY (DRAW_BATCH * FEW_TOKENS + 2 * LANES)

typedef struct { const float *matrix, *x; int64_t stride; int n_vectors; } Products;

typedef struct {
    Products parts[2]; /* One that is not in use has no vectors. */
    const int32_t *rows;
    int n_draws;
    float lane_sums[DRAW_BATCH * LANES];
    float totals[DRAW_BATCH];
    int32_t n_tokens[DRAW_BATCH];
    int32_t token_rows[FEW_CAPACITY], categories[FEW_CAPACITY];
} FewDraws;

/* Write the lanes' sums and the totals, four draws at a time to hide the adds' latency. */
static void weigh_lanes(FewDraws *restrict batch) {
    for (int i = 0; i < batch->n_draws; i += 4) {
        vfloat sums[4] = {{0}};
        for (const Products *part = batch->parts; part < batch->parts + 2; part++) {
            if (!part->n_vectors) continue;
            const float *row[4];
            for (int r = 0; r < 4; r++) row[r] = part->matrix + batch->rows[i + r < batch->n_draws ? i + r : i] * part->stride;
            for (int j = 0; j < part->n_vectors * LANES; j += LANES)
                for (int r = 0; r < 4; r++) sums[r] += v_load(row[r] + j) * v_load(part->x + j);
        }
        for (int r = 0; r < 4; r++) v_store(batch->lane_sums + (i + r) * LANES, sums[r]);
        *(four_floats *)(batch->totals + i) = v_sum_four(sums);
    }
}

/* Return the first vector at which a lane's running sum reaches `depth`. These are the
 * sums of weigh_lanes, in the same order, so the last one does. */
SK_INLINE int search_lane(const Products *parts, int32_t row, int lane, float depth) {
    vfloat sums = {0};
    vint n_reached = {0};
    for (const Products *part = parts; part < parts + 2; part++) {
        int64_t first = row * part->stride;
#pragma GCC unroll 2
        for (int j = 0; j < part->n_vectors * LANES; j += LANES) {
            sums += v_load(part->matrix + first + j) * v_load(part->x + j);
            n_reached = v_add_if_le(n_reached, 1, v_splat(depth), sums);
        }
    }
    return parts[0].n_vectors + parts[1].n_vectors - (n_reached[lane] ? n_reached[lane] : 1);
}

/* List every token's row and category, and return their number. A draw with tokens must
 * have a total that is far from underflowing. */
static int draw_few(Stream *stream, FewDraws *restrict batch) {
    int32_t bounds[DRAW_BATCH * LANES], owners[FEW_CAPACITY];
    uint32_t across[FEW_CAPACITY];
    float depths[FEW_CAPACITY];
    int n = 0;
    for (int i = 0; i < batch->n_draws; i++) {
        /* The bounds are integers, so that rounding gives no room to a lane without weight. */
        float scale = 0x1p30f / (batch->totals[i] > 0x1p-90f ? batch->totals[i] : 0x1p-90f);
        *(vint *)(bounds + i * LANES) = v_prefix_sum_int(v_int(v_load(batch->lane_sums + i * LANES) * scale + 0.5f));
        repeat_index(owners + n, i, FEW_TOKENS);
        n += batch->n_tokens[i];
    }
    Lanes lanes = stream->lanes;
    for (int i = 0; i < n; i += LANES) {
        *(vuint *)(across + i) = v_bits(&lanes);
        v_store(depths + i, v_fine_uniform(&lanes));
    }
    stream->lanes = lanes;
    for (int i = 0; i < n; i++) {
        const int32_t *edges = bounds + owners[i] * LANES;
        int32_t point = (uint64_t)across[i] * edges[LANES - 1] >> 32;
        int lane = __builtin_ctz(v_positive_bits(*(const vint *)edges - point));
        depths[i] *= batch->lane_sums[owners[i] * LANES + lane];
        batch->token_rows[i] = batch->rows[owners[i]];
        batch->categories[i] = lane;
    }
    for (int i = 0; i < n; i++)
        batch->categories[i] += LANES * search_lane(batch->parts, batch->token_rows[i], batch->categories[i], depths[i]);
    return n;
}

#endif
