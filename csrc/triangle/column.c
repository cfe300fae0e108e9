/* Columns of a covariance factor, which is column-packed: S with P = S S', or U and D with
 * P = U D U'. In the second, `unit` is true, and the diagonal that holds D counts as ones.
 *
 * The vectors that meet the columns are padded scratch, and are zero beyond their end. */
#ifndef SQRTFILT_TRIANGLE_COLUMN_C
#define SQRTFILT_TRIANGLE_COLUMN_C
#include "../platform/simd.h"
#include "triangle.h"

enum { COLUMNS = 4 }; /* taken in one pass */

/* The weight of column j in P. */
INLINE real weight_of(triangle s, bool unit, index_t j)
{
    return unit ? pivot(s, j) : 1;
}

/* Entries k:k + LANES of column j, with zeros below the diagonal, which must be less than
 * COLUMNS away from them. */
INLINE vec column_end(const real *column, bool unit, index_t j, index_t k)
{
    static const real impulse[3 * SF_WIDEST_VECTOR] = {[SF_WIDEST_VECTOR + COLUMNS] = 1};
    vec v = load_span(column + k, 0, j + !unit - k);
    return unit ? v + load(impulse + SF_WIDEST_VECTOR + COLUMNS - (j - k)) : v;
}

/* The same for any k <= j. */
INLINE vec column_part(const real *column, bool unit, index_t j, index_t k)
{
    return likely(k + LANES <= j) ? load(column + k) : column_end(column, unit, j, k);
}

/* h . column j, and in *size the sum of the magnitudes of its terms. */
static real column_dot(triangle s, bool unit, index_t j, const real *h, real *size)
{
    const real *column = line(s, j);
    vec sum = {0}, sizes = {0};
    for (index_t k = 0; k <= j; k += LANES) {
        vec v = column_part(column, unit, j, k);
        sum = madd(v, load(h + k), sum);
        sizes += magnitudes(v * load(h + k));
    }
    *size = lane_sum(sizes);
    return lane_sum(sum);
}

/* Negates the columns of S with a negative pivot, which leaves S S' as it is. */
static void make_columns_positive(triangle s)
{
    for (index_t j = 0; j < s.n; j++)
        if (pivot(s, j) < 0)
            for (index_t i = 0; i <= j; i++)
                line(s, j)[i] = 0 - line(s, j)[i];
}

/* What the columns from `first` on add to the trace of P. It is infinite if that overflows. */
static double partial_trace(triangle s, sf_form form, index_t first)
{
    bool unit = form == SF_UD;
    vec sum = {0};
    for (index_t j = first; j < s.n; j++) {
        const real *column = line(s, j);
        real d = weight_of(s, unit, j);
        for (index_t k = 0; k <= j; k += LANES) {
            vec v = column_part(column, unit, j, k);
            sum = madd(d * v, v, sum);
        }
    }
    return lane_sum(sum);
}

static double trace(triangle s, sf_form form)
{
    return partial_trace(s, form, 0);
}

INLINE vec entry_sizes(triangle s, bool unit, index_t j, vec v)
{
    return unit ? pivot(s, j) * v * v : magnitudes(v);
}

/* out <- the largest entry in each row of S; for U and D, its square. */
static void row_sizes(triangle s, bool unit, real *restrict out)
{
    vector_clear(out, s.n);
    for (index_t first = 0; first < s.n; first += COLUMNS) {
        index_t count = fewer(COLUMNS, s.n - first), k = 0;
        for (; count == COLUMNS && k + LANES <= first; k += LANES) {
            vec most = load(out + k);
            unrolled_for (int p = 0; p < COLUMNS; p++)
                most = maxima(entry_sizes(s, unit, first + p, load(line(s, first + p) + k)), most);
            store(out + k, most);
        }
        for (index_t j = first; j < first + count; j++)
            for (index_t l = k; l <= j; l += LANES)
                store(out + l, maxima(entry_sizes(s, unit, j, column_part(line(s, j), unit, j, l)),
                                      load(out + l)));
    }
}
#endif
