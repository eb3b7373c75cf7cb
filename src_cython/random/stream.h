/* Random streams, named by a key and a position.
 *
 * Each unit of work opens its own stream, so a draw never depends on the thread
 * that made it. Scalars come from SplitMix64 and feed NumPy's samplers; vectors
 * come from one xoshiro128+ generator per lane, of which only high bits are used.
 */
#ifndef SK_STREAM_H
#define SK_STREAM_H

#include <string.h>

#include "numpy/random/bitgen.h"
#include "vector/vmath.h"

typedef struct { vuint a, b, c, d; } Lanes;
typedef struct { Lanes lanes; uint64_t counter; bitgen_t bitgen; } Stream;

SK_INLINE uint64_t scramble(uint64_t z) {
    z = (z ^ (z >> 30)) * 0xbf58476d1ce4e5b9ULL;
    z = (z ^ (z >> 27)) * 0x94d049bb133111ebULL;
    return z ^ (z >> 31);
}

static inline uint64_t next_64(void *counter) {
    return scramble(*(uint64_t *)counter += 0x9e3779b97f4a7c15ULL);
}
static inline uint32_t next_32(void *counter) { return next_64(counter) >> 32; }

/* Strictly between 0 and 1. */
static inline double next_unit(void *counter) {
    return ((int64_t)(next_64(counter) >> 12) + 0.5) * 0x1p-52;
}
SK_INLINE double uniform(Stream *stream) { return next_unit(&stream->counter); }

static inline void open_stream(Stream *stream, uint64_t key, uint64_t position) {
    uint64_t words[2 * LANES];
    uint64_t counter = scramble(key + scramble(position + 1));
    for (int i = 0; i < 2 * LANES; i++) words[i] = next_64(&counter);
    memcpy(&stream->lanes, words, sizeof words);
    stream->counter = counter;
    stream->bitgen = (bitgen_t){&stream->counter, next_64, next_32, next_unit, next_64};
}

SK_INLINE vuint v_bits(Lanes *s) {
    vuint result = s->a + s->d, shifted = s->b << 9;
    s->c ^= s->a;
    s->d ^= s->b;
    s->b ^= s->c;
    s->a ^= s->d;
    s->c ^= shifted;
    s->d = (s->d << 11) | (s->d >> 21);
    return result;
}

/* In [0, top), on a grid of top * 2^-24. */
SK_INLINE vfloat v_uniform(Lanes *s, float top) {
    return v_float((vint)(v_bits(s) >> 8)) * (top * 0x1p-24f);
}

/* In (0, 1], on a grid of 2^-31 near zero: for tails and rare events. */
SK_INLINE vfloat v_fine_uniform(Lanes *s) {
    return v_float((vint)(v_bits(s) >> 1)) * 0x1p-31f + 0x1p-32f;
}

/* Resolved finely near zero, where it decides whether a gamma draw of tiny shape is visible. */
SK_INLINE vfloat v_exponential_of(vfloat fine_uniform) {
    vfloat u = v_min(fine_uniform, v_splat(1.0f - 0x1p-24f));
    vfloat series = u * (1.0f + u * (0.5f + u * (1.0f / 3 + u * 0.25f)));
    return v_select(u < 0.02f, series, -v_log(1.0f - u));
}

/* Standard normals by Box and Muller's method. Writes up to the next whole vector. */
SK_INLINE void draw_normals(Lanes *s, float *out, int n) {
    for (int i = 0; i < n; i += 2 * LANES) v_store(out + i, -2.0f * v_log(v_fine_uniform(s)));
    for (int i = 0; i < n; i += 2 * LANES) {
        vfloat radius = v_sqrt(v_load(out + i)), sine, cosine;
        vuint bits = v_bits(s);
        v_sincos_doubled(v_float((vint)(bits << 1)) * (0.78539816340f * 0x1p-31f), &sine, &cosine);
        v_store(out + i, radius * sine);
        if (i + LANES < n) v_store(out + i + LANES, (vfloat)((vuint)(radius * cosine) ^ (bits & 0x80000000u)));
    }
}

/* How many of customers 1..n-1 open a table, each with chance shape / (shape + i). */
static inline int flip_tables(Stream *stream, int n, float shape) {
    Lanes lanes = stream->lanes;
    vfloat seat = v_float(v_iota() + 1), weight = v_splat(shape);
    int tables = 0, left = n - 1;
    for (; left > LANES; left -= LANES, seat += (float)LANES)
        tables += __builtin_popcount(v_less_bits(v_fine_uniform(&lanes) * (weight + seat), weight));
    unsigned opens = v_less_bits(v_fine_uniform(&lanes) * (weight + seat), weight);
    tables += __builtin_popcount(opens & ((1u << left) - 1));
    stream->lanes = lanes;
    return tables;
}

#endif
