/* Block elimination on a symmetric matrix in a row layout:
 *
 *     [A B]    [R  inv(R') B          ]
 *     [  C] -> [   C - B'inv(A) B     ],    R'R = A.
 *
 * In a packed one, the Schur complement is the tail of the vector. */
#ifndef SQRTFILT_MULTIGROUP_ELIMINATE_C
#define SQRTFILT_MULTIGROUP_ELIMINATE_C
#include "../triangle/cholesky.c"
#include "../triangle/gram.c"
#include "../triangle/measure.c"
#include "../triangle/panel_product.c"
#include "../conditioning/pivot_monitor.c"

enum { ELIMINATED = 32 }; /* rows in one panel */

/* Finishes row i, the p-th of its panel, in A and in the panel. A row whose pivot is not admitted
 * becomes zero, which holds its parameter at zero. */
INLINE bool eliminate_row(triangle a, batch panel, index_t i, index_t p, pivot_monitor *v)
{
    real *row = line(a, i), t[SF_PROBES] = {0};
    const real *factors = batch_entry(panel, 0, i);
    index_t start = i - i % LANES;
    for (index_t k = start; k < a.n; k += LANES) {
        const real *above = batch_vector(panel, 0, k);
        vec x = load_span(row + k, i - k, a.n - k), other = {0};
        index_t q = 0;
        for (; q + 1 < p; q += 2) {
            x = msub(splat(factors[q * LANES]), load(above + q * LANES), x);
            other = msub(splat(factors[(q + 1) * LANES]), load(above + (q + 1) * LANES), other);
        }
        if (q < p)
            x = msub(splat(factors[q * LANES]), load(above + q * LANES), x);
        store(batch_vector(panel, p, k), x + other);
    }
    real d = root(factors[p * LANES]);
    bool admitted = monitor_admits(v, i, d, t);
    for (index_t k = start; k < a.n; k += LANES) {
        vec x = {0};
        if (likely(admitted)) {
            x = keep(load(batch_vector(panel, p, k)) * (1 / d), span(i - k, LANES));
            monitor_propagate(v, t, k, x);
        }
        store(batch_vector(panel, p, k), x);
        store_span(row + k, i - k, a.n - k, x);
    }
    row[i] = admitted ? d : 0;
    return admitted;
}

/* Eliminates the first `count` parameters. Without probes, it stops at the first pivot that is not
 * admitted. Scratch: ELIMINATED aligned vectors. */
static sf_status eliminate_monitored(triangle a, index_t count, pivot_monitor *v, real *space,
                                     sf_poller *poller)
{
    for (index_t first = 0; first < count; first += ELIMINATED) {
        batch panel = {space, fewer(ELIMINATED, count - first)};
        for (index_t p = 0; p < panel.count; p++)
            if (!eliminate_row(a, panel, first + p, p, v) && !v->step)
                return status(SF_INDEFINITE, first + p, first + p);
        gram(a, panel, -1, first + panel.count, NULL);
        if (interrupted(poller, (double)(a.n - first) * (double)((a.n - first) * panel.count) / 2))
            return status(SF_INTERRUPTED, 0, 0);
    }
    return success();
}

/* The same with probes, for a matrix of any size: the rows of a deep panel are finished a few
 * at a time, and only then reach the rest of A. The poller must be the watcher too. Scratch:
 * SF_PANEL aligned vectors. */
static inline sf_status eliminate_by_panels(triangle a, index_t count, pivot_monitor *v,
                                            real *space, sf_poller *poller)
{
    enum { STEP = 2 * TILE_ROWS };
    index_t first = 0;
    for (; count - first >= SF_PANEL && a.n - first > CACHED_ORDER; first += SF_PANEL) {
        batch w = {space, SF_PANEL};
        for (index_t done = 0; done < SF_PANEL; done += STEP) {
            if (done > 0)
                panel_product(a, w, done, -1, first + done, first + done + STEP);
            for (index_t p = 0; p < STEP; p++)
                eliminate_row(a, (batch){space + done * LANES, SF_PANEL}, first + done + p, p, v);
        }
        panel_product(a, w, SF_PANEL, -1, first + SF_PANEL, a.n);
        if (interrupted(poller, 0))
            return status(SF_INTERRUPTED, 0, 0);
    }
    v->norms += first;
    sf_status result = eliminate_monitored(trailing(a, first), count - first, v, space, poller);
    v->norms -= first;
    return result;
}

/* The same for a matrix whose first `count` rows must be positive definite, by the rule of
 * `cholesky`. On failure A is partly overwritten. Scratch: one strip. */
static sf_status eliminate(triangle a, index_t count, void *work)
{
    pivot_monitor v = {aligned(work), 0, 1 / LEAST_PIVOT_SHARE, 0, 0};
    for (index_t i = 0; i < count; i++)
        v.norms[i] = root(pivot(a, i));
    sf_status result = eliminate_monitored(a, count, &v, v.norms + padded(a.n), NULL);
    return result.code == SF_OK && isnan(abs_sum(a)) ? status(SF_OVERFLOW, 0, 0) : result;
}
#endif
