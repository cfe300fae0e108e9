/* Reading the rows of an update or downdate, whatever their strides and scales. `n` is the order
 * of the factor, so it counts a right-hand side. */

INLINE const real *row_start(sf_rows rows, index_t l)
{
    return (const real *)rows.data + l * rows.row_step;
}

/* w[:n] <- row l, and zeros to the end of its last vector. */
INLINE void row_fetch(sf_rows rows, index_t l, index_t n, real *restrict w)
{
    const real *x = row_start(rows, l);
    index_t count = n - (rows.rhs != NULL);
    double factor = rows.scale ? rows.scale[l] : 1;
    if (rows.column_step == 1 && (REAL_BYTES == 8 || factor == 1 || safe_square((real)factor))) {
        for (index_t k = 0; k < n; k += LANES)
            store(w + k, (real)factor * load_span(x + k, 0, count - k));
    } else {
        store(w + padded(n) - LANES, splat(0));
        for (index_t k = 0; k < count; k++)
            w[k] = safe_square((real)factor) ? (real)factor * x[k * rows.column_step]
                                             : (real)(factor * x[k * rows.column_step]);
    }
    if (rows.rhs && factor != 0) {
        real y = ((const real *)rows.rhs)[l];
        w[count] = safe_square((real)factor) ? (real)factor * y : (real)(factor * y);
    }
}

/* The sum of the magnitudes of the scaled rows. It is not finite if an entry is not. */
static double rows_total(sf_rows rows, index_t n)
{
    index_t count = n - (rows.rhs != NULL);
    if (!rows.scale && !rows.rhs && rows.column_step == 1 && rows.row_step == count)
        return vector_total(rows.data, rows.count * count);
    double sum = 0;
    for (index_t l = 0; l < rows.count; l++) {
        const real *x = row_start(rows, l);
        double factor = rows.scale ? rows.scale[l] : 1, size = 0;
        if (rows.column_step == 1)
            size = vector_total(x, count);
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
