/* Preparing a filter to lose some parameters, once they have been moved to one end. What is left
 * of it is then a part of its triangle. */
#ifndef SQRTFILT_FILTER_REMOVE_PARAMETERS_C
#define SQRTFILT_FILTER_REMOVE_PARAMETERS_C
#include "../triangle/column.c"
#include "../triangle/matrix.c"
#include "../triangle/measure.c"
#include "../conditioning/rank.c"
#include "../update/update.c"
#include "constraints.c"
#include "covariance_rank_one.c"
#include "exact.c"

/* Holds the parameters from m on at `values`, in [R z; 0 e]. */
static void fix_information(triangle r, index_t m, const real *values, sf_history history, real *z)
{
    index_t n = r.n - 1;
    real *removed = history.removed, *error_scale = history.column_error_scale;
    column_get(r, n, r.n, z);
    error_scale[n] = larger(error_scale[n], norm(z, r.n));
    for (index_t i = 0; i < n; i++) {
        index_t from = i < m ? m : i;
        line(r, i)[n] = z[i] -= dot(line(r, i) + from, values + from - m, n - from);
    }
    line(r, n)[n] = norm(z + m, r.n - m);
    removed[n] -= dot(removed + m, values, n - m);
}

/* The same for an estimate and its covariance factor, from the last parameter back. One that the
 * later ones leave no freedom must agree with its value, as an exact observation must. */
static sf_status fix_covariance(sf_filter f, index_t m, const real *values, real *error_scale,
                                double *nis, real *work)
{
    index_t n = f.t.n;
    bool unit = f.form == SF_UD, singular = first_zero_pivot(f.t) < n;
    real *x = f.x, *sizes = work, *terms = work + padded(n), noise = sum_error(n);
    if (singular)
        row_sizes(f.t, unit, sizes);
    for (index_t i = 0; i < n; i++)
        terms[i] = magnitude(x[i]);
    for (index_t j = n - 1; j >= m; j--) {
        real *column = line(f.t, j), d = column[j], residual = values[j - m] - x[j];
        real excess = magnitude(residual) - HALF_DIGITS * (terms[j] + magnitude(values[j - m]));
        bool cancelled = singular && d <= (unit ? noise : 1) * noise * error_scale[j];
        if (d == 0 ||
            (cancelled && (excess <= 0 || excess > IMPLAUSIBLE_SIGMAS * (unit ? root(d) : d)))) {
            real slack = negligible_beside(larger(sizes[j], error_scale[j]), unit);
            if (!(excess <= (unit ? root(slack) : slack)))
                return status(SF_CONTRADICTION, j - m, j);
            drop_column(f.t, unit, j, terms + padded(n));
            continue;
        }
        real step = unit ? residual : residual / d;
        *nis += unit ? (double)step / d * step : (double)step * step;
        for (index_t k = 0; k < j; k += LANES) {
            vec change = step * load_span(column + k, 0, j - k);
            store_span(x + k, 0, j - k, load_span(x + k, 0, j - k) + change);
            store_span(terms + k, 0, j - k, load_span(terms + k, 0, j - k) + magnitudes(change));
        }
    }
    /* A parameter that is now known exactly must be seen to be. As in constraints.c, an entry is
     * judged beside the pivot of its column. */
    for (index_t i = 0; singular && i < m; i++)
        error_scale[i] = larger(error_scale[i], sizes[i]);
    for (index_t i = 0; singular && i < m; i++) {
        if (pivot(f.t, i) != 0)
            continue;
        x[i] = magnitude(x[i]) < 4 * EPSILON * terms[i] ? 0 : x[i];
        for (index_t j = i + 1; j < m; j++) {
            real *place = line(f.t, j) + i, d = pivot(f.t, j);
            if (d > 0 && (unit ? d * *place * *place : magnitude(*place)) <=
                             negligible_beside(error_scale[i], unit) * (d / error_scale[j]))
                *place = 0;
        }
    }
    return success();
}

/* Holds the parameters from m on at `values`, and leaves the filter of the first m in their rows
 * and columns, with those of z and e. In a covariance form, adds the rise in chi2 to *nis. The
 * filter is spoilt by a failure, and may overflow without one. Scratch: three vectors. */
static sf_status fix_last(sf_filter f, index_t m, const void *values, sf_history history,
                          double *nis, void *work)
{
    if (f.form != SF_INFORMATION)
        return fix_covariance(f, m, values, history.column_error_scale, nis, aligned(work));
    fix_information(f.t, m, values, history, aligned(work));
    return success();
}

/* Makes the triangle after the first `count` rows of [R z; 0 e] the marginal of the other
 * parameters. If R is `deficient`, those rows may hold information on the others; and a column that
 * depends on theirs is left with rounding error, which no longer looks small beside its norm.
 * Scratch: as for rank_margin. */
static void marginalize_first(triangle r, index_t count, bool deficient, sf_history history,
                              void *work)
{
    index_t n = r.n - 1;
    real *g = aligned(work), *error_scale = history.column_error_scale,
         noise = noise_level(history.roundings, r.n);
    column_get(r, n, r.n, g);
    error_scale[n] = larger(error_scale[n], norm(g, r.n));
    if (!deficient)
        return;
    clear_dependents(r, n, history, work);
    grow_error_scales(r, n, history, work);
    column_norms(leading(r, n), g, g + padded(r.n));
    for (index_t j = count; j < n; j++) {
        error_scale[j] = larger(error_scale[j], g[j]);
        for (index_t i = count; i < j && pivot(r, j) == 0; i++)
            if (magnitude(line(r, i)[j]) <= noise * error_scale[j])
                line(r, i)[j] = 0;
    }
}
#endif
