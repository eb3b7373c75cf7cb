/* Atomic counters, and waiting for one without a lock. */
#ifndef SK_SYNC_H
#define SK_SYNC_H

#include <stdint.h>

#include "threads/system.h"

static inline int64_t atomic_get(int64_t *p) { return __atomic_load_n(p, __ATOMIC_ACQUIRE); }
static inline void atomic_set(int64_t *p, int64_t x) { __atomic_store_n(p, x, __ATOMIC_RELEASE); }
static inline void atomic_increment(int64_t *p) { __atomic_fetch_add(p, 1, __ATOMIC_ACQ_REL); }

/* Lower a positive counter by one and return its former value; return 0 if it is spent. */
static inline int64_t atomic_take(int64_t *p) {
    int64_t seen = atomic_get(p);
    while (seen > 0 &&
           !__atomic_compare_exchange_n(p, &seen, seen - 1, 1, __ATOMIC_ACQ_REL, __ATOMIC_ACQUIRE)) {}
    return seen;
}

/* Spin, then give way to other threads, then sleep, as the wait grows long. */
static inline void back_off(int64_t n_waits) {
    if (n_waits < 200) {
#if defined(__x86_64__)
        __builtin_ia32_pause();
#endif
    } else if (n_waits < 4000) {
        give_way();
    } else {
        nap();
    }
}

#endif
