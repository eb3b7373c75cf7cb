/* The largest few of many scores. Most vectors are passed over with one comparison. */
#ifndef SK_SELECT_H
#define SK_SELECT_H

#include "vector/simd.h"

/* Write the places of the m largest positive scores, largest first, and return how many
 * there are. Equal ones go by place. Padding must not be positive. `best` holds m. */
static int select_largest(const float *scores, int n, int m, float *best, int32_t *places) {
    int n_found = 0;
    float least = 0;
    for (int first = 0; first < n && m; first += LANES) {
        unsigned bits = v_less_bits(v_splat(least), v_load(scores + first));
        for (; bits; bits &= bits - 1) {
            int place = first + __builtin_ctz(bits);
            if (!(scores[place] > least)) continue;
            int i = n_found < m ? n_found++ : m - 1;
            for (; i && best[i - 1] < scores[place]; i--) best[i] = best[i - 1], places[i] = places[i - 1];
            best[i] = scores[place], places[i] = place;
            if (n_found == m) least = best[m - 1];
        }
    }
    return n_found;
}

#endif
