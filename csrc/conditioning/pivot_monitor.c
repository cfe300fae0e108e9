/* Judging pivots while an elimination goes on, when the rows before them are no longer at hand.
 *
 * As in rank.c, the measure is the amplification |g * inv(R)[:, j]|, where g holds the norms of the
 * columns. Forward solves on a few probes estimate it, and they need only running sums over the
 * columns that are still to come. Orthogonal transformations lose that factor of accuracy, and
 * normal equations its square. */
#ifndef SQRTFILT_CONDITIONING_PIVOT_MONITOR_C
#define SQRTFILT_CONDITIONING_PIVOT_MONITOR_C
#include "rank.c"

typedef struct {
    real *norms;  /* g; the sums of each probe follow, `step` apart */
    index_t step; /* 0 if there are no probes, and a pivot is judged beside its own g alone */
    real limit;   /* the squared amplification at which a pivot is rounding error */
    real worst;   /* the largest that has passed */
    index_t seen; /* pivots, which gives each its own random numbers */
} pivot_monitor;

/* The estimate may fall a few times short, and forming normal equations rounds them too. */
enum { MONITOR_MARGIN = 4, GRAM_ROUNDINGS = 32 };

INLINE real amplification_limit(double roundings, index_t n, bool squared)
{
    real noise = MONITOR_MARGIN * noise_level(roundings + GRAM_ROUNDINGS * squared, n);
    return 1 / (squared ? noise : noise * noise);
}

/* Whether column j, with the pivot d, is independent of those before it. Leaves the solution of
 * each probe in t, scaled to the middle of the range. */
INLINE bool monitor_admits(pivot_monitor *v, index_t j, real d, real t[SF_PROBES])
{
    real inverse = 1 / d, own = v->norms[j] * inverse, squares = 0;
    uint64_t bits = scrambled(v->seen);
    bits ^= bits >> 33;
    unrolled_for (int p = 0; p < SF_PROBES; p++)
        if (v->step) {
            t[p] = HALF_DIGITS * own * probe_of(bits >> 16 * p & 1, bits >> 16 * p) -
                   v->norms[(p + 1) * v->step + j] * inverse;
            squares = fused(t[p], t[p], squares);
        }
    real found = larger(own * own, squares * (1 / (SF_PROBES * HALF_DIGITS * HALF_DIGITS)));
    v->seen++;
    if (!(d > 0 && own * own < v->limit && found < v->limit))
        return false;
    v->worst = larger(found, v->worst);
    /* Its own row would cancel the sums of this column, which show a large amplification later. */
    for (int p = 0; !likely(found < 1 / HALF_DIGITS) && v->step && p < SF_PROBES; p++)
        v->norms[(p + 1) * v->step + j] -= t[p] * d;
    return true;
}

/* Passes on the entries k:k + LANES of the row that was admitted. */
INLINE void monitor_propagate(const pivot_monitor *v, const real t[SF_PROBES], index_t k,
                              vec entries)
{
    unrolled_for (int p = 0; p < SF_PROBES; p++) {
        real *sums = v->norms + (p + 1) * v->step + k;
        if (v->step)
            store(sums, madd(splat(t[p]), entries, load(sums)));
    }
}
#endif
