/* processor_level of simd.h for Windows, where the build has no runtime library of the
 * compiler's to answer __builtin_cpu_supports. */
#ifndef SK_CPUID_LEVEL_H
#define SK_CPUID_LEVEL_H

#include <cpuid.h>

/* The registers that the operating system must save when it switches threads. */
#define AVX2_REGISTERS 0x06u
#define AVX512_REGISTERS 0xe6u

static inline int has_all(unsigned bits, unsigned wanted) { return (bits & wanted) == wanted; }

static inline int level_by_cpuid(void) {
    unsigned a, b, c, d, saved;
    if (!__get_cpuid(1, &a, &b, &c, &d) || !has_all(c, bit_OSXSAVE | bit_AVX | bit_FMA)) return 0;
    /* This instruction exists only with OSXSAVE, so it must not be moved above that check. */
    __asm__ volatile("xgetbv" : "=a"(saved), "=d"(d) : "c"(0));
    if (!has_all(saved, AVX2_REGISTERS)) return 0;
    if (!__get_cpuid_count(7, 0, &a, &b, &c, &d) || !has_all(b, bit_AVX2)) return 0;
    unsigned avx512 = bit_AVX512F | bit_AVX512DQ | bit_AVX512VL | bit_AVX512BW;
    return 1 + (has_all(saved, AVX512_REGISTERS) && has_all(b, avx512));
}

#endif
