/* Giving A = R'R a new last row and column (a, c), as Inkila does: the new column of R is r and
 * sqrt(c - r'r), where R'r = a. */
#ifndef SQRTFILT_UPDATE_BORDER_C
#define SQRTFILT_UPDATE_BORDER_C
#include "../triangle/measure.c"
#include "../triangle/substitute.c"
#include "../conditioning/downdate_check.c"
#include "../conditioning/rank.c"

/* Fills the last column of a row layout, which is zero, from `column` = (a, c). Each dependent
 * column of R must have a zero row. A new pivot that is zero to within rounding is made exactly so.
 * SF_INACCURATE is reported with the work done. *margin becomes what rank_margin would find for the
 * new column alone, or 0. Scratch: three vectors. */
static sf_status border(triangle whole, const void *column, sf_history history, double *margin,
                        void *work)
{
    index_t n = whole.n - 1;
    triangle r = leading(whole, n);
    const real *a = column;
    real *new = aligned(work), *g = new + padded(n), *spare = g + padded(n), size = root(a[n]);
    *margin = 0;
    if (!(size > 0))
        return size == 0 && vector_abs_sum(a, n) == 0 ? success() : status(SF_INDEFINITE, n, n);
    error_scales(r, history, g, spare);
    /* In units of sqrt(c), r has at most unit norm, and no square is out of range. */
    bool tiny = size < SMALLEST / HALF_DIGITS;
    for (index_t j = 0; j < n; j++)
        new[j] = a[j] / size, tiny |= g[j] < SMALLEST / HALF_DIGITS;
    substitute(r, true, new);
    for (index_t j = 0; j < n; j++)
        if (pivot(r, j) == 0 &&
            !(magnitude(column_residual(r, j, a[j] / size, new)) <= HALF_DIGITS * g[j]))
            return status(SF_INDEFINITE, n, n);

    /* The new column is a combination of the others, with terms this large, and a remainder. */
    real terms = weighted_solution_norm(r, memcpy(spare, new, (size_t)n * sizeof(real)), g);
    real noise = noise_level(history.roundings, n), error = noise * (1 + 2 * terms);
    real explained = norm(new, n), left = (1 - explained) * (1 + explained);
    /* If R came from A and not from rows, its errors count with the square of those terms. */
    real more = noise * terms * terms,
         tolerance = error + (more < HALF_DIGITS ? more : HALF_DIGITS);
    if (!(left >= -tolerance && left >= -root(HALF_DIGITS)))
        return status(SF_INDEFINITE, n, n);
    bool dependent = !(left > error);
    for (index_t j = 0; j < n; j++)
        line(whole, j)[n] = dependent && magnitude(new[j]) <= noise ? 0 : size * new[j];
    line(whole, n)[n] = dependent ? 0 : size * root(left);
    if (dependent)
        ((real *)history.column_error_scale)[n] = size * (1 + terms);
    else if (!tiny)
        *margin = root(left) / (2 * PROBE_MARGIN * noise * (1 + terms));
    return left < HALF_DIGITS * (1 + terms) ? status(SF_INACCURATE, n, n) : success();
}
#endif
