/* Splitting a covariance that may be singular into independent sources. */
#ifndef SQRTFILT_FILTER_SEMIDEFINITE_C
#define SQRTFILT_FILTER_SEMIDEFINITE_C
#include "../platform/status.h"
#include "../triangle/block.c"
#include "../triangle/matrix.c"
#include "../triangle/measure.c"
#include "../triangle/substitute.c"

/* Whether a padded A[:, :n] is exactly symmetric, and finite. */
static bool is_symmetric(matrix a)
{
    triangle by_columns = sf_dense(a.data, a.rows, a.step, false);
    vec gaps = {0}, v[LANES];
    for (index_t i = 0; i < a.rows; i += LANES)
        for (index_t j = i; j < a.rows; j += LANES) {
            square_get(by_columns, (block){i, a.rows - i, j, a.rows - j}, v);
            unrolled_for (int p = 0; p < LANES; p++)
                if (i + p < a.rows)
                    gaps += magnitudes(v[p] -
                                       load_span(matrix_row(a, i + p) + j, i + p - j, a.rows - j));
        }
    return lane_sum(gaps) == 0;
}

/* Replaces A[:, :n] by its symmetric part, or fails as `symmetrize` does. `sizes` is its diagonal.
 */
static sf_status symmetrize_square(matrix a, real tolerance, const real *sizes)
{
    for (index_t i = is_symmetric(a) ? a.rows : 0; i < a.rows; i++)
        for (index_t j = i + 1; j < a.rows; j++) {
            real *upper = matrix_row(a, i) + j, *lower = matrix_row(a, j) + i,
                 gap = *lower - *upper;
            if (likely(gap == 0))
                continue;
            if (!((gap / sizes[i]) * (gap / sizes[j]) <= tolerance * tolerance))
                return status(isfinite(*upper) && isfinite(*lower) ? SF_ASYMMETRIC : SF_NOT_FINITE,
                              i, j);
            *lower = *upper += gap / 2;
        }
    return success();
}

/* Of the rows order[from:], the first where row i has a correlation above `most`; or -1. */
static index_t first_correlated(const real *row, index_t i, const real *sizes, real most,
                                const index_t *order, index_t from, index_t n)
{
    for (index_t k = from; k < n; k++) {
        real x = row[order[k]];
        if (x != 0 && !((x / sizes[i]) * (x / sizes[order[k]]) <= most * most))
            return order[k];
    }
    return -1;
}

/* Takes from row i, up to column `end`, its parts along the first `rank` sources; and leaves zeros
 * at their pivots. */
static void reduce_row(matrix a, index_t i, index_t end, const index_t *order, const real *d,
                       index_t rank)
{
    real *row = matrix_row(a, i);
    for (index_t first = 0; first < rank; first += LINES) {
        const real *sources[LINES];
        real factors[LINES];
        unrolled_for (int p = 0; p < LINES; p++) {
            index_t l = fewer(first + p, rank - 1);
            sources[p] = matrix_row(a, order[l]);
            factors[p] = first + p < rank ? sources[p][i] / d[l] : 0;
        }
        lines_scatter(sources, factors, row, 0, padded(end));
    }
    for (index_t l = 0; l < rank; l++)
        row[order[l]] = 0;
}

/* Of order[from:to], the place of the row that has the largest share of its variance left. */
static index_t strongest(const real *left, const index_t *order, index_t from, index_t to)
{
    index_t best = from;
    real share = left[order[from]];
    for (index_t k = from + 1; k < to; k++) {
        best = left[order[k]] > share ? k : best;
        share = larger(left[order[k]], share);
    }
    return best;
}

/* Gaussian elimination on a padded [A B], where A is square, symmetric and semidefinite to within
 * `precision`. With `pivoting`, each pivot is the variance that has kept the largest share of
 * itself, a choice that is free of units. Without, the rows go from the last to the first, which is
 * faster and gives triangular sources; but a small pivot ends that with SF_SINGULAR, and A spoilt.
 *
 * Row order[l] becomes [d v' b'] with d = weights[l], so that A is the sum of d v v'. If the rows
 * of B had noise of covariance A, they now have independent noise of variances d. Those variances
 * that are zero to within rounding come last, and are made exactly zero.
 *
 * No diagonal entry may be negative or other than finite. Scratch: two vectors. */
static sf_status eliminate_sources(matrix a, double precision, bool pivoting, index_t *order,
                                   void *weights, void *work)
{
    index_t n = a.rows, rank = 0, live = 0, dead = n;
    real *sizes = aligned(work), *left = sizes + padded(n), *d = weights;
    real tolerance = (real)precision, zero = (4 + root((real)n)) * tolerance * tolerance;
    vector_clear(sizes, 2 * padded(n));
    for (index_t i = n - 1; i >= 0; i--) {
        sizes[i] = matrix_row(a, i)[i];
        left[i] = 1, d[i] = 0;
        order[sizes[i] > 0 ? live++ : --dead] = i;
    }
    sf_status symmetry = symmetrize_square(a, tolerance, sizes);
    if (symmetry.code != SF_OK)
        return symmetry;

    index_t reduced = -1;
    for (; rank < live; rank++) {
        index_t best = pivoting ? strongest(left, order, rank, live) : rank, i = order[best];
        real *source = matrix_row(a, i);
        if (abandoned(0, 4 * rank * a.columns))
            return status(SF_INTERRUPTED, 0, 0);
        reduce_row(a, reduced = i, pivoting || a.columns > n ? a.columns : i + 1, order, d, rank);
        real share = source[i] / sizes[i];
        if (!pivoting && !(share > tolerance))
            return status(SF_SINGULAR, i, i);
        /* Dividing by a pivot that is smaller than the errors beside it would magnify them. */
        if (!(share > zero) || (share < tolerance && first_correlated(source, i, sizes, 2 * share,
                                                                      order, rank, live) >= 0))
            break;
        order[best] = order[rank], order[rank] = i;
        d[rank] = source[i];
        for (index_t k = 0; pivoting && k < n; k += LANES) {
            vec x = load(source + k);
            store(left + k, msub(x / d[rank], x / load(sizes + k), load(left + k)));
        }
    }
    for (index_t k = rank; k < live; k++)
        if (abandoned(0, 4 * rank * a.columns))
            return status(SF_INTERRUPTED, 0, 0);
        else if (order[k] != reduced)
            reduce_row(a, order[k], a.columns, order, d, rank);
    for (index_t k = rank; k < n; k++) {
        const real *row = matrix_row(a, order[k]);
        if (sizes[order[k]] > 0 || vector_abs_sum(row, n) != 0)
            if (first_correlated(row, order[k], sizes, tolerance, order, k < live ? rank : 0, n) >=
                0)
                return status(SF_INDEFINITE, order[k], order[k]);
    }
    return success();
}
#endif
