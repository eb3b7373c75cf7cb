/* The loss of a mixer's outputs, and its gradients in them. skdpgds/_blend/mixer.py
 * defines the mean; this is the same in single precision, for learning. */
#ifndef SK_MIXER_H
#define SK_MIXER_H

#include "vector/vmath.h"

#define MAX_LOG_FACTOR 2.0f

/* half_deviance of _model/counts.py, on vectors. */
SK_INLINE vfloat half_deviance(vfloat value, vfloat mean) {
    vfloat y = (value - mean) / mean, ratio = value / mean;
    vfloat direct = ratio * v_log(v_max(ratio, v_splat(1e-20f))) - y;
    return mean * v_select(y * y < 1e-3f, y * y * (0.5f - y * (1.0f / 6 - y * (1.0f / 12))), direct);
}

/* `facts` has rows of terms, of penalties and of directions; then the values, their
 * importance, and the unit of terms and values, which binary data need. `outputs` has
 * rows of logits, the penalties' log rate, and rows of steps along the directions. Each
 * output is replaced by its slope. */
static double mixer_gradients(const float *facts, float *outputs, int64_t n_terms, int64_t n_directions, int64_t stride,
                           int binary) {
    double loss = 0;
    for (int64_t first = 0; first < stride; first += LANES) {
        const float *terms = facts + first, *penalties = terms + n_terms * stride;
        const float *directions = penalties + n_terms * stride, *rest = directions + n_directions * stride;
        float *logits = outputs + first, *log_rate = logits + n_terms * stride, *steps = log_rate + stride;
        const int64_t terms_end = n_terms * stride, directions_end = n_directions * stride;

        vfloat asked = v_load(log_rate), kept = v_min(v_max(asked, v_splat(-4.0f)), v_splat(2.0f));
        vfloat rate = v_exp(kept), top = v_splat(-1e30f), total = {0}, mixed = {0}, along = {0}, on_rate = {0};
        for (int64_t j = 0; j < terms_end; j += stride) {
            v_store(logits + j, v_load(logits + j) - rate * v_load(penalties + j));
            top = v_max(top, v_load(logits + j));
        }
        for (int64_t j = 0; j < terms_end; j += stride) {
            vfloat weight = v_exp(v_max(v_load(logits + j) - top, v_splat(-25.0f)));
            v_store(logits + j, weight);
            total += weight, mixed += weight * v_load(terms + j);
        }
        for (int64_t j = 0; j < directions_end; j += stride) along += v_load(steps + j) * v_load(directions + j);
        vfloat bend = 1.0f - 2.0f / (1.0f + v_exp(v_min(along * (2 / MAX_LOG_FACTOR), v_splat(30.0f))));
        vfloat mean = mixed / total * v_exp(MAX_LOG_FACTOR * bend);

        vfloat value = v_load(rest), importance = v_load(rest + stride), size = v_load(rest + 2 * stride);
        vfloat losses = half_deviance(value, mean), slope = importance * (mean - value);
        if (binary) {
            vfloat other = v_max(1.0f - mean * size, v_splat(0.01f));
            losses += half_deviance(v_max(1.0f - value * size, v_splat(0.0f)), other) / size;
            slope /= other;
        }
        loss += v_sum(importance * losses);
        vfloat per_mixed = slope / mixed, per_total = slope / total;
        for (int64_t j = 0; j < terms_end; j += stride) {
            vfloat own = v_load(logits + j) * (v_load(terms + j) * per_mixed - per_total);
            v_store(logits + j, own);
            on_rate -= own * v_load(penalties + j);
        }
        v_store(log_rate, v_select(asked == kept, on_rate * rate, v_splat(0.0f)));
        for (int64_t j = 0; j < directions_end; j += stride)
            v_store(steps + j, v_load(directions + j) * slope * (1.0f - bend * bend));
    }
    return loss;
}

#endif
