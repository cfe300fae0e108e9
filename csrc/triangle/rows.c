/* Reading the rows of an update or downdate, whatever their strides and scales. `n` is the order
 * of the factor, so it counts a right-hand side. */
#ifndef SQRTFILT_TRIANGLE_ROWS_C
#define SQRTFILT_TRIANGLE_ROWS_C
#include "measure.c"

INLINE const real *row_start(sf_rows rows, index_t l)
{
    return (const real *)rows.data + l * rows.row_step;
}

/* x times a factor that may be out of the range of `real`. */
INLINE real scaled_entry(real x, double factor)
{
    return safe_square((real)factor) ? (real)factor * x : (real)(factor * x);
}

/* Writes row l, with zeros to the end of its last vector, into every `gap`-th vector of w. */
INLINE void row_scatter(sf_rows rows, index_t l, index_t n, real *restrict w, index_t gap)
{
    const real *x = row_start(rows, l);
    index_t count = n - (rows.rhs != NULL), k = 0;
    double factor = rows.scale ? rows.scale[l] : 1;
    if (rows.column_step == 1 && (REAL_BYTES == 8 || safe_square((real)factor))) {
        for (; k + LANES <= count; k += LANES)
            store(w + k * gap, (real)factor * load(x + k));
        if (k < n)
            store(w + k * gap, (real)factor * load_span(x + k, 0, count - k));
    } else {
        for (; k < n; k += LANES)
            unrolled_for (int c = 0; c < LANES; c++)
                w[k * gap + c] =
                    k + c < count ? scaled_entry(x[(k + c) * rows.column_step], factor) : 0;
    }
    if (rows.rhs && factor != 0)
        w[(count - count % LANES) * gap + count % LANES] =
            scaled_entry(((const real *)rows.rhs)[l], factor);
}

/* w <- row l, padded. */
INLINE void row_fetch(sf_rows rows, index_t l, index_t n, real *restrict w)
{
    row_scatter(rows, l, n, w, 1);
}

/* The sum of the magnitudes of the scaled rows. It is not finite if an entry is not. */
static double rows_abs_sum(sf_rows rows, index_t n)
{
    index_t count = n - (rows.rhs != NULL);
    if (!rows.scale && !rows.rhs && rows.column_step == 1 && rows.row_step == count)
        return vector_abs_sum(rows.data, rows.count * count);
    double sum = 0;
    for (index_t l = 0; l < rows.count; l++) {
        const real *x = row_start(rows, l);
        double factor = rows.scale ? rows.scale[l] : 1, size = 0;
        if (rows.column_step == 1)
            size = vector_abs_sum(x, count);
        else
            for (index_t k = 0; k < count; k++)
                size += magnitude(x[k * rows.column_step]);
        if (rows.rhs && factor != 0)
            size += magnitude(((const real *)rows.rhs)[l]);
        sum += factor * size;
    }
    return sum;
}

/* rows[first:first + count] */
INLINE sf_rows rows_slice(sf_rows rows, index_t first, index_t count)
{
    rows.data = row_start(rows, first);
    rows.count = count;
    if (rows.rhs)
        rows.rhs = (const real *)rows.rhs + first;
    if (rows.scale)
        rows.scale += first;
    return rows;
}
#endif
