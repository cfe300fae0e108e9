/* Fixed random numbers, so that a result never depends on the run. */
#ifndef SQRTFILT_PLATFORM_PROBE_H
#define SQRTFILT_PLATFORM_PROBE_H
#include "real.h"

INLINE uint64_t scrambled(index_t k)
{
    uint64_t bits = ((uint64_t)k + 1) * 0x9e3779b97f4a7c15u;
    bits = (bits ^ bits >> 31) * 0xd6e8feb86659fd93u;
    return (bits ^ bits >> 29) * 0x9e3779b97f4a7c15u;
}

/* A size from 1/2 to 3/2, by the low 16 bits. */
INLINE real probe_of(bool positive, uint64_t bits)
{
    int32_t size = 0x8000 + (int32_t)(bits & 0xffff);
    return (real)(size * (2 * positive - 1)) / 0x10000;
}

/* The k-th of a fixed, patternless sequence with random signs and sizes. A solve on such a vector
 * reveals the large directions of an inverse. */
INLINE real probe(index_t k)
{
    return probe_of(scrambled(k) >> 63, scrambled(k) >> 40);
}
#endif
