/* What waiting needs of the operating system: to give way, to nap, and a steady clock. */
#ifndef SK_SYSTEM_H
#define SK_SYSTEM_H

#define NAP_NANOSECONDS 50000

#if defined(_WIN32)

#define WIN32_LEAN_AND_MEAN
#include <windows.h>

static inline void give_way(void) { SwitchToThread(); }

/* Sleep(1) can last a whole tick of 16 ms, which is longer than many a sweep. It serves
 * only where there is no finer timer, as before Windows 10 of 2018. */
static inline void nap(void) {
    LARGE_INTEGER due = {.QuadPart = -NAP_NANOSECONDS / 100}; /* Negative means from now. */
    HANDLE timer =
        CreateWaitableTimerExW(NULL, NULL, CREATE_WAITABLE_TIMER_HIGH_RESOLUTION, TIMER_ALL_ACCESS);
    if (timer && SetWaitableTimer(timer, &due, 0, NULL, NULL, FALSE)) {
        WaitForSingleObject(timer, INFINITE);
    } else {
        Sleep(1);
    }
    if (timer) CloseHandle(timer);
}

static inline double seconds_now(void) { return 1e-3 * GetTickCount64(); }

#else

#include <sched.h>
#include <time.h>

static inline void give_way(void) { sched_yield(); }

static inline void nap(void) { nanosleep(&(struct timespec){0, NAP_NANOSECONDS}, NULL); }

static inline double seconds_now(void) {
    struct timespec now;
    clock_gettime(CLOCK_MONOTONIC, &now);
    return now.tv_sec + 1e-9 * now.tv_nsec;
}

#endif
#endif
