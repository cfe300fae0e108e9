/* What past downdates have cost.
 *
 * Rounding errors stay as large as they were when the factor held the rows that have since left.
 * The pivots' peaks show much of that loss at no cost, but not a loss in a direction between the
 * parameters, as when a window slides along a trend. That shows in inv(R') W', for the removed rows
 * W; and one random mixture of them is enough to estimate its size. */
#ifndef SQRTFILT_CONDITIONING_HISTORY_C
#define SQRTFILT_CONDITIONING_HISTORY_C
#include "../platform/probe.h"
#include "../triangle/measure.c"
#include "../triangle/rows.c"
#include "../triangle/substitute.c"
#include "kernels.h"

INLINE real peak_of(triangle r, sf_history history, index_t j)
{
    real d = magnitude(pivot(r, j));
    return history.peak ? larger(((const real *)history.peak)[j], d) : d;
}

INLINE void record_peaks(triangle r, sf_history history)
{
    for (index_t j = 0; history.peak && j < r.n; j++)
        ((real *)history.peak)[j] = peak_of(r, history, j);
}

/* The pivots of S are the inverses of those of R, so there a peak is the least that one has been.
 */
static void record_troughs(triangle s, real *peak)
{
    for (index_t j = 0; peak && j < s.n; j++)
        if (peak[j] == 0 || pivot(s, j) < peak[j])
            peak[j] = pivot(s, j);
}

/* mixture += the rows, each times the next random number. `w` is a scratch vector. */
static void mix_rows(real *mixture, index_t n, sf_rows rows, index_t number, real *w)
{
    for (index_t l = 0; l < rows.count; l++) {
        vec share = splat(probe(number + l));
        row_fetch(rows, l, n, w);
        for (index_t k = 0; k < n; k += LANES)
            store_span(mixture + k, 0, n - k,
                       madd(share, load(w + k), load_span(mixture + k, 0, n - k)));
    }
}

/* u <- inv(R') mixture. Returns its norm, or 0 if the mixture has overflowed. */
static real removed_size(triangle r, const real *mixture, real *u)
{
    memmove(u, mixture, (size_t)r.n * sizeof(real));
    substitute(r, true, u);
    real size = norm(u, r.n);
    return size <= LARGEST ? size : 0;
}
#endif
