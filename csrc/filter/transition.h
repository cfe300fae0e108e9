/* Reading the description of a time update. */
#ifndef SQRTFILT_FILTER_TRANSITION_H
#define SQRTFILT_FILTER_TRANSITION_H
#include "../platform/real.h"
#include "kernels.h"

INLINE real transition_entry(sf_transition t, index_t i, index_t j)
{
    const real *f = t.f.data;
    return !t.diagonal ? f[i * t.f.step + j] : i == j ? f[i * t.f.step] : 0;
}

INLINE const double *source_of(sf_transition t, index_t l)
{
    return (const double *)t.sources.data + l * t.sources.step;
}

/* Splits a weight into factor^2 c, with c in range: c = 1, or if `unit` without taking a root. */
INLINE double source_factor(double weight, bool unit, real *c)
{
    if (!unit)
        return *c = 1, sqrt(weight);
    if (likely(weight >= SQUARE_MIN && weight <= SQUARE_MAX) || weight == 0)
        return *c = (real)weight, 1;
    int exponent = ilogb(weight) / 2;
    return *c = (real)ldexp(weight, -2 * exponent), ldexp(1, exponent);
}
#endif
