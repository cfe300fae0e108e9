/* Telling a pivot that the data leave small from one that has lost its digits, once the rows are
 * gone.
 *
 * The rank of the rows does not depend on their weights. So we keep their sketch: one random
 * mixture of them all, each first scaled to a largest entry of 1. It goes through the elimination
 * as a right-hand side would, and is never squared. If a column depends on the earlier ones, its
 * entry cancels to rounding error. If that entry is left where the pivot is not, then heavy rows or
 * normal equations have taken the pivot's digits. */
#ifndef SQRTFILT_MULTIGROUP_SKETCH_C
#define SQRTFILT_MULTIGROUP_SKETCH_C
#include "../triangle/gram.c"
#include "../triangle/matrix.c"
#include "../triangle/measure.c"
#include "../conditioning/pivot_monitor.c"
#include "kernels.h"

/* The multiple of a row that goes into the sketch, given its largest entry. */
INLINE real sketch_share(sf_report *report, real size, index_t place)
{
    if (!(size >= SMALLEST))
        return 0;
    report->lightest = size < report->lightest ? size : report->lightest;
    report->heaviest = larger(size, report->heaviest);
    return probe(place) / size;
}

/* The same for the first n columns of each row in a batch. */
INLINE void sketch_shares(sf_report *report, real *shares, batch w, index_t n, index_t place)
{
    for (index_t l = 0; l < w.count; l++) {
        vec sizes = {0};
        index_t k = 0;
        for (; k + LANES <= n; k += LANES)
            sizes = maxima(sizes, magnitudes(load(batch_vector(w, l, k))));
        if (k < n)
            sizes = maxima(sizes, keep(magnitudes(load(batch_vector(w, l, k))), span(0, n - k)));
        shares[l] = sketch_share(report, lane_max(sizes), place + l);
    }
}

/* Adds the rows first:last of a batch, in the columns from:to. */
INLINE void sketch_rows(matrix errors, batch w, const real *shares, index_t first, index_t last,
                        index_t from, index_t to)
{
    real *sketch = matrix_row(errors, SF_SKETCH), *terms = matrix_row(errors, SF_SKETCH_TERMS);
    for (index_t k = from - from % LANES; k < to; k += LANES) {
        vec sum = {0}, most = {0};
        for (index_t l = first; l < last; l++) {
            vec term = splat(shares[l]) * load(batch_vector(w, l, k));
            sum += term, most = maxima(most, magnitudes(term));
        }
        lanes own = span(from - k, to - k);
        sum = load(sketch + k) + keep(sum, own);
        store(sketch + k, sum);
        store(terms + k, maxima(maxima(load(terms + k), keep(most, own)), magnitudes(sum)));
    }
}

/* Whether normal equations have amplified the errors of any of those pivots much, or dropped one.
 */
INLINE bool has_doubtful_pivot(triangle node, index_t count, const pivot_monitor *v)
{
    return v->worst > sf_stiff_ratio(EPSILON) || first_zero_pivot(leading(node, count)) < count;
}

/* Takes the sketch through the first `count` rows of a node, which `v` has just judged. Returns
 * whether a pivot has lost over half the digits that the data give it. Normal equations that have
 * only squared a poor condition do not count, unless they have dropped the column. Without them,
 * `residual` is that of the rows, or more. `heaviest` is the largest row so far, or 0 if that is
 * not known. */
INLINE bool has_lost_pivot(triangle node, index_t count, const pivot_monitor *v, bool squared,
                           real residual, double roundings, real heaviest)
{
    enum { NOISE_MARGIN = 32, RESIDUAL_MARGIN = 4, FAR_BETTER = 64 };
    real *sketch = v->norms + SF_SKETCH * v->step, *terms = v->norms + SF_SKETCH_TERMS * v->step;
    /* A residual multiplies the errors of a factor, so with a large one less may be amplified. */
    real ratio = sf_stiff_ratio(EPSILON), most = root(ratio);
    if (!squared)
        most = fmin(ratio, larger(most, RESIDUAL_MARGIN / HALF_DIGITS / residual));
    bool lost = false, doubtful = v->worst > most * most;
    for (index_t i = 0, weighed = 0; i < count; i++) {
        const real *row = line(node, i);
        if (doubtful || row[i] == 0) {
            real weight = terms[i] > 0 ? v->norms[i] / terms[i] : 0; /* of this column's rows */
            for (; weighed < i; weighed++)
                if (terms[weighed] > 0)
                    heaviest = larger(v->norms[weighed] / terms[weighed], heaviest);
            real scale = v->norms[i]; /* of the combination of columns that the pivot measures */
            for (int p = 1; p <= SF_PROBES; p++)
                scale = larger(scale, magnitude(v->norms[p * v->step + i]) / HALF_DIGITS);
            /* What only the weight of earlier columns adds to that scale is not in the sketch. */
            real own = fmin(1, v->norms[i] / scale * larger(heaviest / weight / FAR_BETTER, 1));
            real left = magnitude(sketch[i]) / terms[i] * own, kept = row[i] / scale;
            real error =
                NOISE_MARGIN * noise_level(roundings, node.n) * (squared ? root(1 + v->worst) : 1);
            lost |= left > error && left > FAR_BETTER * kept && kept * most < 1;
        }
        vec share = splat(row[i] == 0 ? 0 : sketch[i] / row[i]);
        for (index_t k = i + 1; k < node.n - 1; k += LANES) {
            vec term = share * load_span(row + k, 0, node.n - 1 - k);
            store(sketch + k, load(sketch + k) - term);
            store(terms + k, maxima(load(terms + k), magnitudes(term)));
        }
    }
    return lost;
}
#endif
