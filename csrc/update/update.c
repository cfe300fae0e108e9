/* Adding rows to a factor. */
#ifndef SQRTFILT_UPDATE_UPDATE_C
#define SQRTFILT_UPDATE_UPDATE_C
#include "../triangle/measure.c"
#include "../triangle/rows.c"
#include "../triangle/storage.c"
#include "../conditioning/rank.c"
#include "batch.c"
#include "sweep.c"

/* Whether reflectors beat one sweep for each row. */
INLINE bool reflectors_are_faster(triangle r, sf_rows rows)
{
    enum {
        MEMORY_BOUND_ORDER = 1000
    }; /* from here on, a second pass over R costs more than they do */
    return rows.count > (r.n < MEMORY_BOUND_ORDER ? 2 : 1);
}

/* R'R <- R'R + W'W, leaving no pivot negative. Returns the norm of what the last pivot took in,
 * which for [R z; 0 e] is the root of the rise in e^2. Cannot fail on finite input whose totals
 * are safe; beyond that, SF_GIVENS overflows only if a column norm of the result does. */
static double update(triangle r, sf_rows rows, sf_method method, void *work)
{
    real *w = aligned(work), residual = 0;
    if (rows.count == 0 || r.n == 0) {
        make_pivots_positive(r);
        return 0;
    }
    if (method == SF_HOUSEHOLDER || (method == SF_AUTO && reflectors_are_faster(r, rows)))
        return reflect(r, rows, 1, true, w, NULL).last;
    for (index_t l = 0; l < rows.count && !abandoned(l, sweep_work(r.n)); l++) {
        row_fetch(rows, l, r.n, w);
        real last = sweep(r, (sweep_state){method, 1, 1, r.n}, true, w).last;
        residual = l == 0 ? magnitude(last) : length(residual, last);
    }
    return residual;
}

/* Makes row j zero, and folds what it said about the later columns into their triangle. */
static void clear_row(triangle r, index_t j, real *w)
{
    real *row = line(r, j) + j;
    size_t bytes = (size_t)(r.n - j - 1) * sizeof(real);
    memcpy(w, row + 1, bytes);
    memset(row, 0, bytes + sizeof(real));
    if (j + 1 < r.n && vector_abs_sum(w, r.n - j - 1) != 0)
        sweep(trailing(r, j + 1), (sweep_state){SF_GIVENS, 1, 1, r.n - j - 1}, true, w);
}

/* As rank_margin, but it clears the row of each dependent column, so that the rest is the factor of
 * the other columns. */
static double clear_dependents(triangle r, index_t count, sf_history history, void *work)
{
    return scan_columns(r, count, history, clear_row, work);
}

static void clear_slight_row(triangle u, index_t j, real *w)
{
    for (index_t i = 0; i < j; i++)
        if (magnitude(pivot(u, j)) <= (real)0x1p-10 * magnitude(line(u, i)[j])) {
            clear_row(u, j, w);
            return;
        }
    if (pivot(u, j) == 0)
        clear_row(u, j, w);
}

/* The same for the root of a covariance. After an all but dependent column, any pivot can pass for
 * an error; but one that is a fair share of its own column holds variance, and stays. */
INLINE void clear_dependent_sources(triangle u, sf_history history, void *work)
{
    scan_columns(u, u.n, history, clear_slight_row, work);
}
#endif
