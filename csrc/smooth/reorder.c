/* Reordering a triangle that may have columns of zeros, and finding its dependent columns. */
#ifndef SQRTFILT_SMOOTH_REORDER_C
#define SQRTFILT_SMOOTH_REORDER_C
#include "../triangle/measure.c"
#include "../conditioning/rank.c"
#include "../update/update.c"
#include "../permute/permute.c"

static void clear_column(triangle t, index_t j)
{
    for (index_t i = 0; i <= j; i++)
        line(t, i)[j] = 0;
}

/* Puts the first n columns of a row-packed triangle in `order`, unless they are near overflow. A
 * column whose size is zero ends as zero, with a zero row. Meanwhile it has the pivot 1, which
 * keeps the others out of that row. Scratch: three vectors. */
static bool reorder_columns(triangle t, index_t n, const index_t *order, const real *sizes,
                            real *work)
{
    index_t from = n, to = 0;
    for (index_t j = 0; j < n; j++) {
        if (order[j] != j)
            from = fewer(from, j), to = j + 1;
        if (sizes[j] == 0)
            clear_column(t, j), clear_row(t, j, work), line(t, j)[j] = 1;
    }
    if (from < to && !can_permute(t, SF_INFORMATION, from, to))
        return false;
    if (from < to)
        permute(t, SF_INFORMATION, order, n, SF_AUTO, work);
    for (index_t j = 0; j < n; j++)
        if (sizes[order[j]] == 0)
            clear_column(t, j), memset(line(t, j) + j, 0, (size_t)(t.n - j) * sizeof(real));
    return true;
}

/* The share of a column below which an entry of a singular triangle is rounding error. It lies
 * well between the precision and the smallest pivot of a triangle that is not stiff. */
INLINE real dependence_noise(double precision)
{
    return precision > 0x1p-30 ? 0x1p-18 : 0x1p-38;
}

/* Gives each dependent column of W a zero row. Scratch: as for rank_margin. */
static void settle_rank(triangle w, double precision, void *work)
{
    sf_history history = {.roundings = roundings_of(dependence_noise(precision))};
    clear_dependent_sources(w, history, work);
}
#endif
