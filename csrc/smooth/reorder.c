/* Reordering a triangle that should be plainly regular, but for columns of zeros. */
#ifndef SQRTFILT_SMOOTH_REORDER_C
#define SQRTFILT_SMOOTH_REORDER_C
#include "../triangle/measure.c"
#include "../permute/permute.c"

/* Puts the first n columns of a row-packed triangle in `order`, and returns the largest ratio of a
 * column's size to its new pivot. A column whose size is zero gets the pivot `blank`; meanwhile it
 * has 1, which keeps the others out of its row. Scratch: three vectors. */
static real reorder_regular(triangle t, index_t n, const index_t *order, const real *sizes,
                            real blank, real *work)
{
    index_t from = n, to = 0;
    real spread = 1;
    for (index_t j = 0; j < n; j++) {
        if (order[j] != j)
            from = fewer(from, j), to = j + 1;
        if (sizes[j] == 0 && vector_abs_sum(line(t, j) + j, t.n - j) != 0)
            return INFINITY;
        if (sizes[j] == 0)
            line(t, j)[j] = 1;
    }
    if (from < to && !can_permute(t, SF_INFORMATION, from, to))
        return INFINITY;
    if (from < to)
        permute(t, SF_INFORMATION, order, n, SF_AUTO, work);
    for (index_t j = 0; j < n; j++) {
        real size = sizes[order[j]];
        if (!(size <= spread * pivot(t, j)))
            spread = size / pivot(t, j) < INFINITY ? size / pivot(t, j) : INFINITY;
        for (index_t k = 0; size == 0 && k < t.n; k++)
            *(k < j ? line(t, k) + j : line(t, j) + k) = k == j ? blank : 0;
    }
    return spread;
}
#endif
