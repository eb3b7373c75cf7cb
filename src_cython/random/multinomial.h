/* A batch of multinomial draws, each over a few vectors of weights.
 *
 * A large count first gives up most of its tokens to independent Poisson draws, whose
 * total is meant to fall a little short of it. Given their total they are multinomial,
 * so they are kept unless it is too large. What is left is drawn token by token.
 *
 * Tokens are 16-bit integers, compared two at a time with all cumulative bounds at
 * once, which also counts them. The bounds round each weight down. The rare token
 * beyond the last bound is drawn from what the rounding left over, so nothing is lost.
 */
#ifndef SK_MULTINOMIAL_H
#define SK_MULTINOMIAL_H

#include "random/poisson.h"
#include "vector/products.h"

#define DRAW_BATCH 32
#define GRANULE 8        /* tokens between two tests of the loop */
#define TOKEN_POOL 2048  /* more than any draw's tokens after its Poisson rounds */
#define SHORTFALL 1.3f   /* of the Poisson total, in standard deviations */
#define ROUNDING_DOWN 65534.0f
#define MAX_DENSE_WIDTH 4096 /* beyond it, the rounding leaves too many tokens over */
#define EACH_OF_TWO for (int w = 0; w < 2; w++)

typedef int16_t vshort __attribute__((vector_size(4 * LANES), aligned(4)));
typedef int16_t Granule __attribute__((vector_size(2 * GRANULE), aligned(2)));
typedef int32_t __attribute__((may_alias)) TokenPair;

/* The arrays hold DRAW_BATCH rows of n_vectors vectors, and room for one more vector. */
typedef struct {
    int n_vectors, n_draws;
    float *weights;
    int32_t *counts;
    float *rates;
    int32_t *scratch;
    float totals[DRAW_BATCH];
    int32_t n_tokens[DRAW_BATCH];
    int n_pooled;
    Granule pool[TOKEN_POOL / GRANULE];
} Multinomials;

#define SK_BY_WIDTH(n_vectors, call)                                                        \
    switch (n_vectors) {                                                                    \
        case 1: call(1); break; case 2: call(2); break; case 3: call(3); break;             \
        case 4: call(4); break; case 6: call(6); break; case 8: call(8); break;             \
        default: call(n_vectors);                                                           \
    }

SK_INLINE void weigh_rows_of(Multinomials *restrict batch, int first, const float *restrict matrix, int64_t stride,
                             const int32_t *restrict rows, const float *restrict x, const int n_vectors) {
    const int n_draws = batch->n_draws;
    const int64_t width = batch->n_vectors * LANES;
    float *restrict weights = batch->weights + first * LANES;
    for (int i = 0; i < n_draws; i += 4) {
        vfloat sums[4] = {{0}};
        for (int r = 0; r < 4; r++) {
            const float *row = matrix + rows[i + r < n_draws ? i + r : i] * stride;
            for (int j = 0; j < n_vectors * LANES; j += LANES) {
                vfloat weight = v_load(row + j) * v_load(x + j);
                v_store(weights + (i + r) * width + j, weight);
                sums[r] = j ? sums[r] + weight : weight;
            }
        }
        four_floats *totals = (four_floats *)(batch->totals + i);
        *totals = first ? *totals + v_sum_four(sums) : v_sum_four(sums);
    }
}

/* Draw i takes the weights matrix[rows[i]] * x, from its vector `first` on. Adds to the totals. */
static void weigh_rows(Multinomials *batch, int first, const float *matrix, int64_t stride, const int32_t *rows,
                       const float *x, int n_vectors) {
#define SK_WEIGH(n) weigh_rows_of(batch, first, matrix, stride, rows, x, n)
    SK_BY_WIDTH(n_vectors, SK_WEIGH)
}

/* Returns whether any draw was large. If so, every draw's counts are written. */
static int shed_large_counts(Stream *stream, Multinomials *restrict batch) {
    const int width = batch->n_vectors * LANES, limit = width > 64 ? 512 : 256;
    int32_t large[DRAW_BATCH + LANES];
    for (int round = 0;; round++) {
        int n_large = 0;
        for (int c = 0; c < batch->n_draws; c += LANES)
            n_large += list_bits(v_positive_bits((*(vint *)(batch->n_tokens + c) - limit) & (v_iota() + c < batch->n_draws)),
                                 c, large + n_large);
        /* A round for a few middling counts costs more than their tokens do. */
        int64_t excess = 0;
        for (int i = 0; i < n_large; i++) excess += batch->n_tokens[large[i]] - limit;
        if (excess < 2 * limit) return round > 0;
        if (!round) memset(batch->counts, 0, sizeof(int32_t) * batch->n_draws * width);
        for (int i = 0; i < n_large; i++) {
            float n = batch->n_tokens[large[i]], share = 1.0f / batch->totals[large[i]];
            const float *weights = batch->weights + (int64_t)large[i] * width;
            n -= SHORTFALL * sqrtf(n);
            for (int j = 0; j < width; j += LANES)
                v_store(batch->rates + i * width + j, v_load(weights + j) * share * n);
        }
        draw_poissons(stream, batch->rates, (int64_t)n_large * width, batch->scratch);
        for (int i = 0; i < n_large; i++) {
            const vint *drawn = (const vint *)(batch->scratch + i * width);
            vint *counts = (vint *)(batch->counts + large[i] * width), sum = {0};
            for (int j = 0; j < batch->n_vectors; j++) sum += drawn[j];
            int32_t total = v_prefix_sum_int(sum)[LANES - 1], keep = -(total <= batch->n_tokens[large[i]]);
            for (int j = 0; j < batch->n_vectors; j++) counts[j] += drawn[j] & keep;
            batch->n_tokens[large[i]] -= total & keep;
        }
    }
}

static __attribute__((noinline)) void draw_left_over(Stream *stream, Multinomials *batch, int c, float scale) {
    const int width = batch->n_vectors * LANES;
    const float *weights = batch->weights + (int64_t)c * width;
    float *rests = batch->rates;
    vfloat sum = {0};
    for (int j = 0; j < width; j += LANES) {
        vfloat scaled = v_load(weights + j) * scale;
        v_store(rests + j, scaled * (65536.0f / ROUNDING_DOWN) - v_float(v_int(scaled)));
        sum += v_load(rests + j);
    }
    for (float total = v_sum(sum); batch->n_tokens[c];) {
        double left = uniform(stream) * total;
        int k = 0;
        while (k < width && (left -= rests[k]) >= 0) k++;
        if (k < width) batch->counts[c * width + k]++, batch->n_tokens[c]--;
    }
}

static __attribute__((noinline)) void refill_tokens(Stream *stream, Multinomials *batch) {
    Lanes lanes = stream->lanes;
    for (int i = 0; i < TOKEN_POOL / 2; i += LANES) {
        vuint bits = v_bits(&lanes);
        memcpy((int32_t *)batch->pool + i, &bits, sizeof bits);
    }
    stream->lanes = lanes;
    batch->n_pooled = TOKEN_POOL / GRANULE;
}

SK_INLINE void count_granule(const Granule *tokens, const vshort *bounds, vshort *below, const int n_vectors) {
    for (int i = 0; i < GRANULE / 2; i++) {
        vshort pair = (vshort)(((const TokenPair *)tokens)[i] + (vint){0});
        for (int j = 0; j < n_vectors; j++) {
#if defined(SK_AVX512) /* GCC turns the mask into a vector first, which costs half as much again. */
            __mmask32 mask = _mm512_cmpgt_epi16_mask((__m512i)bounds[j], (__m512i)pair);
            __asm__("vpsubw %2, %0, %0%{%1%}" : "+v"(below[j]) : "Yk"(mask), "v"(-1 + (vint){0}));
#else
            below[j] -= bounds[j] > pair;
#endif
        }
    }
}

SK_INLINE vint add_halves(vshort x) {
#if defined(SK_AVX512)
    return (vint)_mm512_madd_epi16((__m512i)x, _mm512_set1_epi16(1));
#elif defined(SK_AVX2)
    return (vint)_mm256_madd_epi16((__m256i)x, _mm256_set1_epi16(1));
#else
    return ((vint)x & 0xffff) + ((vint)x >> 16);
#endif
}

/* Replace some vectors of bounds by the number of tokens below each. */
SK_INLINE void count_below(const Granule *tokens, int n_full, const Granule *last, vint base, vint *slots,
                           const int n_vectors) {
    vshort bounds[8], below[8];
    for (int j = 0; j < n_vectors; j++) {
        vuint bound = (vuint)(slots[j] + base);
        bounds[j] = (vshort)((bound | bound << 16) ^ 0x80008000u), below[j] = (vshort){0};
    }
    count_granule(last, bounds, below, n_vectors);
#pragma GCC unroll 1
    for (int i = 0; i < n_full; i++) count_granule(tokens + i, bounds, below, n_vectors);
    for (int j = 0; j < n_vectors; j++) slots[j] = add_halves(below[j]);
}

/* Categories are ordered down each lane and then across, which needs few shuffles. */
SK_INLINE void draw_tokens_of(Stream *stream, Multinomials *restrict batch, int adding, const int n_vectors) {
    static const int16_t UNUSED[2 * GRANULE] = {0, 0, 0, 0, 0, 0, 0, 0, -1, -1, -1, -1, -1, -1, -1, -1};
    const int width = n_vectors * LANES, n_draws = batch->n_draws;
    float scales[DRAW_BATCH];
    vint bases[DRAW_BATCH];
    Granule lasts[DRAW_BATCH];
    for (int c = 0; c < n_draws; c += LANES)
        v_store(scales + c, ROUNDING_DOWN / v_max(v_load(batch->totals + c), v_splat(1e-25f)));
    if (batch->n_pooled < n_draws) refill_tokens(stream, batch);
    batch->n_pooled -= n_draws;
    for (int c = 0; c < n_draws; c++) {
        vint *slots = (vint *)(batch->scratch + c * width), running = {0};
        for (int j = 0; j < n_vectors; j++)
            slots[j] = running += v_int(v_load(batch->weights + c * width + j * LANES) * scales[c]);
        bases[c] = v_prefix_sum_int(running) - running;
        /* The last granule is filled up with tokens that are below no bound. */
        int n = batch->n_tokens[c];
        Granule unused = *(const Granule *)(UNUSED + (n ? -n & (GRANULE - 1) : GRANULE));
        lasts[c] = (batch->pool[batch->n_pooled + c] & ~unused) | (unused & INT16_MAX);
    }
    for (int c = 0; c < n_draws; c++) {
        vint *slots = (vint *)(batch->scratch + c * width);
        int n_full = (batch->n_tokens[c] - 1) / GRANULE, j = 0;
        if (batch->n_pooled < n_full) refill_tokens(stream, batch);
        const Granule *tokens = batch->pool + (batch->n_pooled -= n_full);
        for (; n_vectors > 8 && j + 6 <= n_vectors; j += 6) count_below(tokens, n_full, lasts + c, bases[c], slots + j, 6);
#define SK_REST(n) case n: count_below(tokens, n_full, lasts + c, bases[c], slots + j, n); break;
        switch (n_vectors - j) { SK_REST(1) SK_REST(2) SK_REST(3) SK_REST(4) SK_REST(5) SK_REST(6) SK_REST(7) SK_REST(8) }
    }
    int32_t any_left = 0;
    for (int c = 0; c < n_draws; c++) {
        const vint *below = (const vint *)(batch->scratch + c * width);
        vint *counts = (vint *)(batch->counts + c * width), before = v_shift_in((vint){0}, below[n_vectors - 1]);
        for (int j = 0; j < n_vectors; before = below[j++]) counts[j] = below[j] - before + (counts[j] & -adding);
        any_left |= batch->n_tokens[c] -= batch->scratch[(c + 1) * width - 1];
    }
    for (int c = 0; any_left && c < n_draws; c++)
        if (batch->n_tokens[c]) draw_left_over(stream, batch, c, scales[c]);
}

#ifdef SK_X86
typedef int16_t half_short __attribute__((vector_size(2 * LANES), aligned(4)));

/* Lane i becomes table[index[i]], where `index` is as v_short_index returns it. */
#if defined(SK_AVX512)
SK_INLINE vshort v_short_index(vshort index) { return index; }
SK_INLINE vshort v_short_lookup(const half_short *table, vshort index) {
    return (vshort)_mm512_permutexvar_epi16((__m512i)index, _mm512_broadcast_i64x4((__m256i)*table));
}
SK_INLINE half_short v_shorten(vint x) { return (half_short)_mm512_cvtepi32_epi16((__m512i)x); }
#else
SK_INLINE vshort v_short_index(vshort index) { return index * 0x0202 + 0x0100; }
SK_INLINE vshort v_short_lookup(const half_short *table, vshort index) {
    return (vshort)_mm256_shuffle_epi8(_mm256_broadcastsi128_si256((__m128i)*table), (__m256i)index);
}
SK_INLINE half_short v_shorten(vint x) {
    return (half_short)_mm_packs_epi32(_mm256_castsi256_si128((__m256i)x), _mm256_extracti128_si256((__m256i)x, 1));
}
#endif

/* With many categories, comparing with all bounds costs too much. A vector of tokens
 * finds each one's lane, and then its place among that lane's running sums. */
static void search_wide(Stream *stream, Multinomials *restrict batch, int adding) {
    typedef uint16_t vword __attribute__((vector_size(4 * LANES), aligned(4)));
    const int n_vectors = batch->n_vectors, width = n_vectors * LANES;
    uint16_t found[TOKEN_POOL + 4 * LANES];
    half_short *sums = (half_short *)batch->scratch;
    if (!adding) memset(batch->counts, 0, sizeof(int32_t) * batch->n_draws * width);
    for (int c = 0; c < batch->n_draws; c++) {
        const float scale = ROUNDING_DOWN / fmaxf(batch->totals[c], 1e-25f);
        const int n = batch->n_tokens[c];
        int32_t *counts = batch->counts + c * width, n_beyond = 0;
        vint running = INT16_MIN + (vint){0};
        for (int j = 0; j < n_vectors; j++)
            sums[j] = v_shorten(running += v_int(v_load(batch->weights + c * width + j * LANES) * scale));
        running -= INT16_MIN;
        const vint ends = v_prefix_sum_int(running) + INT16_MIN;
        const half_short starts = v_shorten(ends - running), stops = v_shorten(ends);
        Lanes lanes = stream->lanes;
        for (int i = 0; i < n; i += 4 * LANES) {
            vshort token[2], lane[2], index[2], depth[2], beyond[2];
            EACH_OF_TWO token[w] = (vshort)v_bits(&lanes), lane[w] = depth[w] = (vshort){0};
            for (int step = LANES / 2; step; step /= 2)
                EACH_OF_TWO lane[w] += (int16_t)step & ~(v_short_lookup(&stops, v_short_index(lane[w] + (int16_t)(step - 1))) > token[w]);
            EACH_OF_TWO {
                index[w] = v_short_index(lane[w]), beyond[w] = token[w] >= stops[LANES - 1];
                token[w] = (vshort)((vword)token[w] - (vword)v_short_lookup(&starts, index[w])) ^ INT16_MIN;
            }
#pragma GCC unroll 4
            for (int j = 0; j < n_vectors; j++) EACH_OF_TWO depth[w] += v_short_lookup(sums + j, index[w]) > token[w];
            EACH_OF_TWO *(vword *)(found + i + 2 * LANES * w) =
                ((vword)(depth[w] + (int16_t)n_vectors) * LANES + (vword)lane[w]) | (vword)beyond[w];
        }
        stream->lanes = lanes;
        for (int i = 0; i < n; i++) {
            if (__builtin_expect(found[i] == UINT16_MAX, 0)) n_beyond++;
            else counts[found[i]]++;
        }
        if ((batch->n_tokens[c] = n_beyond)) draw_left_over(stream, batch, c, scale);
    }
}
#endif

/* Write the counts. A draw with tokens needs a total of at least 1e-25, and at most
 * MAX_BATCH_COUNT of them. */
static void draw_multinomials(Stream *stream, Multinomials *batch) {
    int adding = shed_large_counts(stream, batch);
#ifdef SK_X86
    if (batch->n_vectors * LANES > 64) {
        search_wide(stream, batch, adding);
        return;
    }
#endif
#define SK_TOKENS(n) adding ? draw_tokens_of(stream, batch, 1, n) : draw_tokens_of(stream, batch, 0, n)
    SK_BY_WIDTH(batch->n_vectors, SK_TOKENS)
}

SK_INLINE void add_widened(vint counts, int64_t *out) {
#if defined(SK_AVX2) /* GCC 12 finds a longer way. */
    for (int half = 0; half < 2; half++) {
        __m128i part = half ? _mm256_extracti128_si256((__m256i)counts, 1) : _mm256_castsi256_si128((__m256i)counts);
        *(__m256i_u *)(out + 4 * half) += _mm256_cvtepu32_epi64(part);
    }
#else
    typedef int64_t vwide __attribute__((vector_size(8 * LANES), aligned(8)));
    *(vwide *)out += __builtin_convertvector(counts, vwide);
#endif
}

SK_INLINE void add_block(const int32_t *counts, int n_draws, int64_t width, int64_t *matrix, int64_t stride,
                         const int32_t *rows, int64_t *sum, const int n_vectors) {
    vint total[8] = {{0}};
    for (int c = 0; c < n_draws; c++) {
        int64_t *row = matrix + rows[c] * stride;
        for (int j = 0; j < n_vectors; j++) {
            vint drawn = *(const vint *)(counts + c * width + j * LANES);
            add_widened(drawn, row + j * LANES);
            total[j] += drawn;
        }
    }
    for (int j = 0; j < n_vectors; j++) add_widened(total[j], sum + j * LANES);
}

/* Add some vectors of draw i's counts, from `first` on, to matrix[rows[i]] and to sum. */
static void add_draws(const Multinomials *batch, int first, int64_t *matrix, int64_t stride, const int32_t *rows,
                      int64_t *sum, int n_vectors) {
    for (int j = 0; j < n_vectors; j += 4) {
#define SK_ADD(n) case n: add_block(batch->counts + (first + j) * LANES, batch->n_draws, batch->n_vectors * LANES, \
                                    matrix + j * LANES, stride, rows, sum + j * LANES, n); break;
        switch (n_vectors - j < 4 ? n_vectors - j : 4) { SK_ADD(1) SK_ADD(2) SK_ADD(3) SK_ADD(4) }
    }
}

#endif
