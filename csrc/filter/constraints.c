/* Keeping the exact constraints of a singular covariance factor where they belong.
 *
 * A zero pivot says that its parameter is determined by the later ones. If rounding error takes the
 * place of such a zero, the zero moves to an earlier parameter that has no part in the constraint.
 * P is as accurate as before, but fixing or removing parameters would treat the error as real.
 *
 * A pivot that is small beside its row may also be real, as where precise data have met a vague
 * prior. Then its whole column is small beside what the rows have been, which
 * history.column_error_scale records.
 */
#ifndef SQRTFILT_FILTER_CONSTRAINTS_C
#define SQRTFILT_FILTER_CONSTRAINTS_C
#include "../triangle/column.c"
#include "covariance_rank_one.c"

/* What counts as zero in a row of that size. */
INLINE real negligible_beside(real size, bool unit)
{
    return (unit ? NEGLIGIBLE * NEGLIGIBLE : NEGLIGIBLE) * size;
}

/* The last column before `end` whose pivot is negligible but not zero, and comes after the zero
 * pivot of a parameter that has some variance; or -1. */
static index_t doubtful_pivot(triangle s, bool unit, const real *sizes, index_t end)
{
    index_t first = 0;
    while (first < end && (pivot(s, first) != 0 || sizes[first] == 0))
        first++;
    for (index_t j = end - 1; j > first; j--)
        if (pivot(s, j) != 0 && pivot(s, j) <= negligible_beside(sizes[j], unit))
            return j;
    return -1;
}

/* Whether column j of S, without its pivot, would fill a zero pivot if the earlier columns took it
 * over, and with something beside which its own pivot is negligible. */
static bool fills_zero_pivot(triangle s, index_t j, const real *peak_size, real *w)
{
    real least = pivot(s, j) / peak_size[j] / NEGLIGIBLE;
    memcpy(w, line(s, j), (size_t)j * sizeof(real));
    for (index_t i = j - 1; i >= 0; i--) {
        real d = pivot(s, i);
        if (d == 0 && peak_size[i] > 0 && magnitude(w[i]) / peak_size[i] > least)
            return true;
        if (d == 0 || w[i] == 0)
            continue;
        plane g = givens_plane(&d, w[i]);
        for (index_t k = 0; k < i; k++)
            w[k] = fused(g.rr, w[k], -g.rw * line(s, i)[k]);
    }
    return false;
}

/* Moves each such zero back. It takes O(n) if there is no zero pivot. Scratch: three vectors. */
static void restore_constraints(triangle s, sf_form form, const void *error_scale, void *work)
{
    bool unit = form == SF_UD;
    real *sizes = aligned(work), *peak_size = sizes + padded(s.n), *w = peak_size + padded(s.n);
    if (first_zero_pivot(s) + 1 >= s.n)
        return;
    row_sizes(s, unit, sizes);
    if (doubtful_pivot(s, unit, sizes, s.n) < 0)
        return;
    if (unit) { /* the weights that such pivots lead to would underflow */
        change_form(s, false, work);
        row_sizes(s, false, sizes);
    }
    for (index_t i = 0; i < s.n; i++)
        peak_size[i] = larger(sizes[i], unit ? root(((const real *)error_scale)[i])
                                             : ((const real *)error_scale)[i]);
    /* One such pivot can hide another. Each move takes a zero to a later place, so they end. */
    for (bool moved = true; moved;) {
        moved = false;
        for (index_t j = s.n; (j = doubtful_pivot(s, false, sizes, j)) >= 0;)
            if (fills_zero_pivot(s, j, peak_size, w))
                drop_column(s, false, j, w), moved = true;
    }
    if (unit)
        change_form(s, true, work);
}
#endif
