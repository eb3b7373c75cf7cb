/* Multinomial draws for rows whose theta lies mostly on a few factors.
 *
 * Such a row's theta is split in two. Its shortlist holds nearly all of the weight
 * of up to SLOTS heavy factors. The remainder holds the other factors, and a sliver
 * of the heavy ones that is far larger than any rounding. A token is compared with
 * all of the shortlist's cumulative bounds at once, which also counts it. The few
 * tokens beyond the last bound are left for the caller to draw from the remainder.
 */
#ifndef SK_SHORTLIST_H
#define SK_SHORTLIST_H

#include "vector/lists.h"
#include "vector/products.h"
#include "random/stream.h"

#define CELL_BATCH 32
#define SLOTS 16
#define SLOT_VECTORS (SLOTS / LANES)
#define SLIVER 0x1p-10f
#define MIN_LISTED_SHARE 0.9f
#define MAX_LISTED_TOKENS 1024
#define POOL_REFILL 256
#define TOKENS_AT_ONCE 8

/* Unused slots have weight zero. A row without a shortlist uses none. */
typedef struct { int32_t factors[SLOTS]; float weights[SLOTS]; } Shortlist;

/* Cells that share a row or a column. Cell c has lists[places[c] * list_step], and its
 * loadings begin at places[c] * loading_step. The step along the shared axis is zero. */
typedef struct {
    const Shortlist *lists;
    const float *loadings;
    int64_t list_step, loading_step;
    const int32_t *places;
    int n_cells;
    float totals[CELL_BATCH]; /* of all factors' weights */
    int32_t n_tokens[CELL_BATCH];
    int32_t counts[CELL_BATCH * SLOTS];
    int32_t factors[CELL_BATCH * SLOTS];
    int32_t hits[CELL_BATCH * SLOTS + LANES];
} Batch;

/* Uniform 31-bit integers, taken from the top. Above them stand some that reach no slot. */
typedef struct { int size; int32_t items[MAX_LISTED_TOKENS + POOL_REFILL + 2 * SLOTS]; } Pool;

/* Returns the sum of theta. `scratch` needs room for width + LANES items. */
static float choose_shortlist(const float *theta, int width, int32_t *scratch, Shortlist *list) {
    float total = row_sum(theta, width), listed = 0;
    float low = total * 0x1p-13f, high = total / SLOTS;
    int n = list_above(theta, width, low, scratch);
    if (n > SLOTS) {
        /* Bisect for the lowest threshold that leaves no more factors than slots. */
        for (int i = 0; i < 5 && n != SLOTS; i++) {
            float middle = sqrtf(low) * sqrtf(high);
            n = list_above(theta, width, middle, scratch);
            *(n > SLOTS ? &low : &high) = middle;
        }
        if (n > SLOTS) n = list_above(theta, width, high, scratch);
    }
    for (int i = 0; i < n; i++) listed += theta[scratch[i]];
    memset(list, 0, sizeof *list);
    if (n <= SLOTS && listed >= MIN_LISTED_SHARE * total)
        for (int i = 0; i < n; i++) {
            list->factors[i] = scratch[i];
            list->weights[i] = theta[scratch[i]] * (1.0f - SLIVER);
        }
    return total;
}

SK_INLINE void write_remainder(const float *theta, int stride, const Shortlist *list, float *out) {
    memcpy(out, theta, stride * sizeof(float));
    for (int i = 0; i < SLOTS && list->weights[i] > 0; i++) out[list->factors[i]] *= SLIVER;
}

SK_INLINE void seal_pool(Pool *pool, int size) {
    for (int i = 0; i < TOKENS_AT_ONCE; i++) pool->items[size + i] = INT32_MAX;
}

SK_INLINE void empty_pool(Pool *pool) { seal_pool(pool, pool->size = 0); }

static int refill_pool(Stream *stream, Pool *pool, int size, int needed) {
    Lanes lanes = stream->lanes;
    for (; size < needed + POOL_REFILL; size += LANES)
        *(vuint *)(pool->items + size) = v_bits(&lanes) >> 1;
    stream->lanes = lanes;
    seal_pool(pool, size);
    return size;
}

/* The bounds are integers, because their sums must never decrease. */
SK_INLINE void write_bounds(Batch *restrict batch, int stride) {
    float scales[CELL_BATCH];
    for (int c = 0; c < batch->n_cells; c += LANES)
        v_store(scales + c, 0x1p31f / v_max(v_load(batch->totals + c), v_splat(0x1p-90f)));
    for (int c = 0; c < batch->n_cells; c++) {
        const Shortlist *list = batch->lists + batch->places[c] * batch->list_step;
        const float *loadings = batch->loadings + batch->places[c] * batch->loading_step;
        for (int j = 0; j < SLOTS; j += LANES) {
            vfloat weights = v_gather(loadings, stride, list->factors + j) * v_load(list->weights + j);
            *(vint *)(batch->counts + c * SLOTS + j) = v_int(weights * scales[c] + 0.5f);
            *(vint *)(batch->factors + c * SLOTS + j) = *(const vint *)(list->factors + j);
        }
    }
    for (int c = 0; c < batch->n_cells; c++) {
        vint *slots = (vint *)(batch->counts + c * SLOTS);
        for (int j = 0; j < SLOT_VECTORS; j++)
            slots[j] = v_prefix_sum_int(slots[j]) + (j ? v_last(slots[j - 1]) : (vint){0});
    }
}

/* Replace each cell's bounds by the number of its tokens below them. */
SK_INLINE void count_below_bounds(Stream *stream, Pool *restrict pool, Batch *restrict batch) {
    int size = pool->size;
    for (int c = 0; c < batch->n_cells; c++) {
        vint *slots = (vint *)(batch->counts + c * SLOTS), below[SLOT_VECTORS] = {{0}};
        int n = batch->n_tokens[c];
        if (size < n) size = refill_pool(stream, pool, size, n);
        size -= n;
        const int32_t *token = pool->items + size;
#pragma GCC unroll 1
        do {
            for (int i = 0; i < TOKENS_AT_ONCE; i++)
                for (int j = 0; j < SLOT_VECTORS; j++) below[j] = v_count_below(below[j], token[i], slots[j]);
            token += TOKENS_AT_ONCE;
        } while ((n -= TOKENS_AT_ONCE) > 0);
        seal_pool(pool, size);
        for (int j = 0; j < SLOT_VECTORS; j++) slots[j] = below[j];
    }
    pool->size = size;
}

/* Draw a batch, and add it to the counts of its line and of the lines that cross it.
 * Leaves in n_tokens those for the remainder, and returns a bit for each cell with any. */
__attribute__((noinline))
static unsigned draw_listed(Stream *stream, Pool *pool, Batch *restrict batch, int64_t *restrict line_counts,
                            int64_t *restrict cross_counts, int64_t stride) {
    int64_t *crossing[CELL_BATCH];
    unsigned unfinished = 0;
    int n_hits = 0;
    write_bounds(batch, stride);
    count_below_bounds(stream, pool, batch);
    for (int c = 0; c < batch->n_cells; c++) {
        vint *slots = (vint *)(batch->counts + c * SLOTS), before = {0};
        batch->n_tokens[c] -= batch->counts[c * SLOTS + SLOTS - 1];
        crossing[c] = cross_counts + batch->places[c] * stride;
        for (int j = 0; j < SLOT_VECTORS; j++) {
            vint below = slots[j], counts = below - v_shift_in(before, below);
            n_hits += list_bits(v_positive_bits(counts), c * SLOTS + j * LANES, batch->hits + n_hits);
            slots[j] = counts, before = below;
        }
    }
    for (int i = 0; i < n_hits; i++) {
        uint32_t hit = batch->hits[i];
        int64_t k = batch->factors[hit], n = batch->counts[hit];
        line_counts[k] += n;
        crossing[hit / SLOTS][k] += n;
    }
    for (int c = 0; c < batch->n_cells; c += LANES)
        unfinished |= v_positive_bits(*(vint *)(batch->n_tokens + c)) << c;
    return unfinished & (UINT32_MAX >> (32 - batch->n_cells));
}

#endif
