/* A batch of Chinese restaurant table counts: customer i opens a table with chance
 * a / (a + i).
 *
 * The first customers flip coins, with one restaurant in each lane. A later one opens a
 * table if a Poisson process of total rate log(1 + a / i) hits its seat. The hits of all
 * seats are proposed together, at the slightly higher density a / x, and then thinned. So
 * n customers cost a log(n), and not n.
 */
#ifndef SK_TABLES_H
#define SK_TABLES_H

#include "random/multinomial.h"

#define FLIPPED 12
#define MAX_HITS 1024
#define MAX_HIT_SHAPE 24.0f /* so that a restaurant expects far fewer hits than that */
#define STAMPED_SEATS 8192

typedef struct {
    float customers[DRAW_BATCH], shapes[DRAW_BATCH];
    int32_t tables[DRAW_BATCH];
    uint16_t n_served, stamps[STAMPED_SEATS]; /* the last restaurant to fill each seat */
    int32_t owners[MAX_HITS + 2 * LANES], seats[MAX_HITS + 2 * LANES];
} Restaurants;

/* Place the waiting hits, and count each seat that one of them keeps. */
static void seat_hits(Stream *stream, Restaurants *restrict batch, const float *spans, int n_hits) {
    float places[MAX_HITS], ratios[MAX_HITS], heights[MAX_HITS];
    Lanes lanes = stream->lanes;
    repeat_index(batch->owners + n_hits, 0, LANES);
    for (int i = 0; i < n_hits; i += LANES) {
        v_store(places + i, v_uniform(&lanes, 1.0f) * v_gather(spans, DRAW_BATCH, batch->owners + i));
        v_store(ratios + i, v_gather(batch->shapes, DRAW_BATCH, batch->owners + i));
        v_store(heights + i, v_uniform(&lanes, 1.0f));
    }
    stream->lanes = lanes;
    /* A span falls a few roundings short of its end, so no seat lies beyond the last. */
    for (int i = 0; i < n_hits; i += LANES)
        *(vint *)(batch->seats + i) = v_int((FLIPPED - 0.5f) * v_exp(v_load(places + i)) + 0.500002f);
    /* Keep a hit with chance log(1 + r) / (a log((i + 1/2) / (i - 1/2))), where r = a / i. */
    for (int i = 0; i < n_hits; i += LANES) {
        vfloat inverse = v_reciprocal(v_float(*(vint *)(batch->seats + i))), z = inverse * inverse;
        vfloat r = v_load(ratios + i) * inverse;
        v_store(ratios + i, r);
        v_store(heights + i, v_load(heights + i) * r * (1.0f + z * (1.0f / 12 + z * (1.0f / 80))));
    }
    for (int i = 0; i < n_hits; i += LANES) {
        vfloat r = v_load(ratios + i), series = r * (1.0f - r * (0.5f - r * (1.0f / 3 - r * 0.25f)));
        *(vint *)(batch->seats + i) &= v_load(heights + i) < v_select(r < 0.02f, series, v_log(1.0f + r));
    }
    /* `found` counts the fresh seats so far, and each restaurant notes it after its last hit. */
    int32_t found = 0, after[DRAW_BATCH] = {0};
    for (int i = 0; i < n_hits; i++) {
        int32_t owner = batch->owners[i], seat = batch->seats[i], fresh = 1;
        if (__builtin_expect(seat < STAMPED_SEATS, 1)) {
            fresh = (seat > 0) & (batch->stamps[seat] != (uint16_t)(batch->n_served + owner));
            batch->stamps[seat] = batch->n_served + owner;
        } else {
            for (int j = i - 1; j >= 0 && batch->owners[j] == owner; j--) fresh &= batch->seats[j] != seat;
        }
        after[owner] = found += fresh;
    }
    for (int c = 0, before = 0; c < DRAW_BATCH; c++) {
        int32_t now = after[c] > before ? after[c] : before;
        batch->tables[c] += now - before, before = now;
    }
}

/* Write the tables of the first n restaurants. Returns a bit for each that is left out,
 * because its shape or its crowd is too large for this way. */
static unsigned draw_tables(Stream *stream, Restaurants *restrict batch, int n) {
    float spans[DRAW_BATCH] = {0}, rates[DRAW_BATCH];
    int32_t hits[DRAW_BATCH];
    Lanes lanes = stream->lanes;
    unsigned any_late = 0, apart = 0;
    int whole = 0;
    for (; whole < n; whole += LANES) {
        vfloat customers = v_select(v_iota() + whole < n, v_load(batch->customers + whole), v_splat(0.0f));
        vfloat shape = v_min(v_max(v_load(batch->shapes + whole), v_splat(1e-25f)), v_splat(1e25f));
        vint unfit = (customers > (float)(1 << 22)) | (shape > MAX_HIT_SHAPE) | ((shape > 4.0f) & (customers < 20.0f * shape));
        unfit &= customers > (float)FLIPPED;
        apart |= v_positive_bits(-unfit) << whole;
        customers = v_select(unfit, v_splat(0.0f), customers);
        v_store(batch->shapes + whole, shape);
        vfloat beyond = v_max(customers, v_splat(FLIPPED)) - 0.5f;
        vint tables = -(customers > 0.0f);
        for (int seat = 1; seat < FLIPPED; seat++)
            tables -= (v_fine_uniform(&lanes) * (shape + (float)seat) < shape) & (customers > (float)seat);
        *(vint *)(batch->tables + whole) = tables;
        v_store(spans + whole, v_max(v_log(beyond / (FLIPPED - 0.5f)) * (1.0f - 2e-7f) - 4e-7f, v_splat(0.0f)));
        v_store(rates + whole, shape * v_load(spans + whole));
        any_late |= v_less_bits(v_splat(FLIPPED), customers);
    }
    stream->lanes = lanes;
    if (any_late) {
        int n_hits = 0;
        draw_poisson_batch(stream, rates, whole, hits);
        if (!(batch->n_served += DRAW_BATCH)) memset(batch->stamps, 0, sizeof batch->stamps), batch->n_served = DRAW_BATCH;
        for (int c = 0; c < n; c++) {
            if (n_hits + hits[c] > MAX_HITS) seat_hits(stream, batch, spans, n_hits), n_hits = 0;
            int size = hits[c] < MAX_HITS ? hits[c] : MAX_HITS;
            repeat_index(batch->owners + n_hits, c, 2 * LANES);
            if (size > 2 * LANES) repeat_index(batch->owners + n_hits, c, size);
            n_hits += size;
        }
        seat_hits(stream, batch, spans, n_hits);
    }
    return apart;
}

#endif
