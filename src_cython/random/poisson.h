/* Poisson draws for a list of rates, a vector at a time.
 *
 * One pass settles the many draws that are zero, and sorts the rest by their rate.
 * Small rates invert the distribution's tail. Large ones use Hoermann's transformed
 * rejection (PTRS, 1993), whose rejected draws are gathered and proposed again.
 */
#ifndef SK_POISSON_H
#define SK_POISSON_H

#include "random/stream.h"
#include "vector/lists.h"
#include "vector/shuffles.h"

#define POISSON_BATCH 1024
#define LARGE_RATE 10.0f
#define MAX_BATCH_COUNT (1 << 25) /* of a rate here, and of a count in the other batched draws */

#define SK_FOUR(j) 1.0f / (j), 1.0f / (j + 1), 1.0f / (j + 2), 1.0f / (j + 3)
static const float RECIPROCALS[] = {0, SK_FOUR(1), SK_FOUR(5), SK_FOUR(9), SK_FOUR(13), SK_FOUR(17),
                                    SK_FOUR(21), SK_FOUR(25), SK_FOUR(29), SK_FOUR(33), SK_FOUR(37)};

/* Count how many of the tails P(N > 0), P(N > 1), ... exceed u, for two vectors. */
SK_INLINE void invert_tails(const float *rates, const float *zeros, const float *uniforms, int32_t *out) {
    vfloat rate[2], term[2], gap[2];
    vint count[2] = {{0}};
    for (int w = 0; w < 2; w++) {
        vfloat x = rate[w] = v_load(rates + w * LANES);
        term[w] = v_load(zeros + w * LANES);
        gap[w] = v_select(x < 0.02f, x * (1.0f - x * (0.5f - x * (1.0f / 6))), 1.0f - term[w]) -
                 v_load(uniforms + w * LANES);
    }
    for (int j = 1; j < 40; j += 4) {
        for (int w = 0; w < 2; w++) {
            /* Ended lanes stop here, before their terms become denormal. */
            vint open = gap[w] > 0.0f;
            term[w] = (vfloat)((vint)term[w] & open), rate[w] = v_max(rate[w], v_splat(1e-7f));
            for (int i = 0; i < 4; i++) {
                count[w] -= gap[w] > 0.0f;
                gap[w] -= term[w] *= rate[w] * RECIPROCALS[j + i];
            }
        }
        if (!v_less_bits(v_splat(0.0f), v_max(gap[0], gap[1]))) break;
    }
    /* Only rounding leaves a tail open for so long, once in ten million draws. */
    for (int w = 0; w < 2; w++) *(vint *)(out + w * LANES) = count[w] & (count[w] < 40);
}

/* Propose a count for each rate, list the rejected ones, and return their number. The
 * loops are kept short, so that the processor overlaps their rounds. */
SK_INLINE int propose_counts(Lanes *restrict lanes, const float *rates, int n, int32_t *out, int32_t *rejected) {
    float heights[POISSON_BATCH], logs[POISSON_BATCH];
    int n_rejected = 0;
    for (int i = 0; i < n; i += LANES) v_store(heights + i, v_inverse_sqrt(v_load(rates + i)));
    for (int i = 0; i < n; i += LANES) {
        vfloat rate = v_load(rates + i), root = v_load(heights + i), b = 0.931f + 2.53f * rate * root, a = 0.02483f * b - 0.059f;
        vfloat u = v_uniform(lanes, 1.0f) - (0.5f - 0x1p-25f);
        vfloat inverse = v_reciprocal(v_max(0.5f - v_max(u, -u), v_splat(1e-4f)));
        /* The count is found as an offset from the rate, so that a large one loses no digits. */
        vint whole = v_int(rate);
        vfloat part = rate - v_float(whole), offset = (2.0f * a * inverse + b) * u + (part + 0.43f);
        vint steps = v_int(offset);
        steps += v_float(steps) > offset;
        *(vint *)(out + i) = whole + steps;
        v_store(logs + i, v_max((v_float(steps) - part) * root * root, v_splat(-1.0f)));
        v_store(heights + i, (1.1239f * (b - 3.4f) + 1.1328f) * v_reciprocal((b - 3.4f) * (a * inverse * inverse + b)));
    }
    /* log P(k) = -rate ((1 + y) log(1 + y) - y) - log(2 pi k) / 2 - Stirling's error */
    for (int i = 0; i < n; i += LANES) {
        vfloat y = v_load(logs + i), z = y * y;
        vfloat series = 0.5f - y * (1.0f / 6) + z * (1.0f / 12 - y * (1.0f / 20)) +
                        z * z * (1.0f / 30 - y * (1.0f / 42) + z * (1.0f / 56 - y * (1.0f / 72)));
        vfloat direct = (1.0f + y) * v_log(v_max(1.0f + y, v_splat(1e-9f))) - y;
        v_store(logs + i, -v_load(rates + i) * v_select(z < 0.04f, z * series, direct));
    }
    for (int i = 0; i < n; i += LANES) {
        vint count = *(const vint *)(out + i);
        vfloat k = v_max(v_float(count), v_splat(1.0f)), r = v_reciprocal(k), z = r * r;
        vfloat error = r * (1.0f / 12 - z * (1.0f / 360 - z * (1.0f / 1260 - z * 0.00027f)));
        vfloat height = v_max(v_fine_uniform(lanes) * v_load(heights + i), v_splat(1e-18f));
        v_store(logs + i, v_load(logs + i) - v_select(count > 0, error, v_select(count < 0, v_splat(1e30f), (vfloat){0})));
        v_store(heights + i, height * height * v_select(count > 0, 6.28318531f * k, v_splat(1.0f)));
    }
    for (int i = 0; i < n; i += LANES)
        n_rejected += list_bits(v_less_bits(2.0f * v_load(logs + i), v_log(v_load(heights + i))), i, rejected + n_rejected);
    while (n_rejected && rejected[n_rejected - 1] >= n) n_rejected--;
    return n_rejected;
}

static void draw_poisson_batch(Stream *stream, const float *rates, int n, int32_t *out) {
    Lanes own = stream->lanes, *lanes = &own;
    float chosen[POISSON_BATCH + 2 * LANES], uniforms[POISSON_BATCH + 2 * LANES], zeros[POISSON_BATCH + 2 * LANES];
    int32_t small[POISSON_BATCH + 3 * LANES], large[POISSON_BATCH + 2 * LANES];
    int32_t found[POISSON_BATCH + 2 * LANES], again[POISSON_BATCH + LANES];
    int n_small = 0, n_large = 0;
    for (int i = 0; i < n; i += LANES) {
        vfloat rate = v_load(rates + i), u = v_fine_uniform(lanes);
        unsigned is_small = v_less_bits(rate, v_splat(LARGE_RATE));
        *(vint *)(out + i) = (vint){0};
        n_small += list_bits(is_small & v_less_bits(u, rate), i, small + n_small);
        n_large += list_bits(is_small ^ ((1u << LANES) - 1), i, large + n_large);
    }
    /* The last vector of each list is filled up with copies of its first entry. */
    if (n_small) repeat_index(small + n_small, small[0], 2 * LANES);
    for (int i = 0; i < n_small; i += 2 * LANES)
        for (int j = i; j < i + 2 * LANES; j += LANES) {
            vfloat rate = v_gather(rates, INT32_MAX, small + j);
            v_store(chosen + j, rate), v_store(zeros + j, v_exp(-rate));
            /* The first uniform was below the rate, and says no more than that. */
            v_store(uniforms + j, v_fine_uniform(lanes) * v_min(rate, v_splat(1.0f)));
        }
    for (int i = 0; i < n_small; i += 2 * LANES) invert_tails(chosen + i, zeros + i, uniforms + i, found + i);
    for (int i = 0; i < n_small; i++) out[small[i]] = found[i];
    while (n_large) {
        repeat_index(large + n_large, large[0], LANES);
        for (int i = 0; i < n_large; i += LANES) v_store(chosen + i, v_gather(rates, INT32_MAX, large + i));
        int n_again = propose_counts(lanes, chosen, n_large, found, again);
        for (int i = 0; i < n_large; i++) out[large[i]] = found[i];
        for (int i = 0; i < n_again; i++) large[i] = large[again[i]];
        n_large = n_again;
    }
    stream->lanes = own;
}

/* n is a whole number of vectors, and every rate is at most MAX_BATCH_COUNT. */
static inline void draw_poissons(Stream *stream, const float *rates, int64_t n, int32_t *out) {
    for (int64_t i = 0; i < n; i += POISSON_BATCH)
        draw_poisson_batch(stream, rates + i, n - i < POISSON_BATCH ? n - i : POISSON_BATCH, out + i);
}

#endif
