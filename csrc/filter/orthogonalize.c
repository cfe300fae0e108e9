/* The factor of W diag(c) W', by modified weighted Gram-Schmidt on the rows of W from the last to
 * the first. It is the orthogonal triangularisation of W, in a form that needs no square root and
 * does not mind how unequal the weights are. */
#ifndef SQRTFILT_FILTER_ORTHOGONALIZE_C
#define SQRTFILT_FILTER_ORTHOGONALIZE_C
#include "../triangle/column.c"
#include "../triangle/matrix.c"
#include "../triangle/measure.c"

enum {
    PROJECTED = 4,        /* rows taken in one pass */
    CACHED_BYTES = 28000, /* of rows that stay in the first cache to meet each finished row */
};

typedef struct {
    matrix w;
    const real *c;
    triangle out;      /* U and D so far */
    real *base, *left; /* each row's weighted square when last measured, and now by subtraction */
    real *spare;       /* as long as a row */
} gram_schmidt;

INLINE real weighted_square(const gram_schmidt *g, index_t i)
{
    const real *row = matrix_row(g->w, i);
    vec sum = {0};
    for (index_t k = 0; k < g->w.columns; k += LANES)
        sum = madd(load(row + k) * load(g->c + k), load(row + k), sum);
    return lane_sum(sum);
}

/* Row i has nearly vanished against rows j and later. Entries that are only rounding error become
 * zero: they would blur a state that is known exactly, or swamp the lighter columns. */
OUTLINE void drop_rounding_error(const gram_schmidt *g, index_t i, index_t j)
{
    real *row = matrix_row(g->w, i), noise = sum_error(g->w.rows - j);
    vector_clear(g->spare, g->w.columns);
    for (; j < g->w.rows; j++) {
        vec u = splat(noise * magnitude(line(g->out, j)[i]));
        for (index_t k = 0; k < g->w.columns; k += LANES)
            store(g->spare + k,
                  madd(u, magnitudes(load(matrix_row(g->w, j) + k)), load(g->spare + k)));
    }
    for (index_t k = 0; k < g->w.columns; k += LANES)
        store(row + k, unless_cancelled(load(row + k), load(g->spare + k)));
    g->base[i] = g->left[i] = weighted_square(g, i);
}

/* Takes from rows first:first + count their parts along row j, which is finished. `dual` is that
 * row times its weights, over its weighted square, and both are zero from `width` on. */
INLINE void project(const gram_schmidt *g, index_t first, int count, index_t j, index_t width,
                    const real *dual)
{
    const real *q = matrix_row(g->w, j);
    real *rows = matrix_row(g->w, first), *column = line(g->out, j), u[PROJECTED];
    index_t step = g->w.step;
    vec sums[PROJECTED] = {0};
    for (index_t k = 0; k < width; k += LANES)
        unrolled_for (int p = 0; p < count; p++)
            sums[p] = madd(load(rows + p * step + k), load(dual + k), sums[p]);
    unrolled_for (int p = 0; p < count; p++)
        u[p] = lane_sum(sums[p]);
    for (index_t k = 0; k < width; k += LANES) {
        vec v = load(q + k);
        unrolled_for (int p = 0; p < count; p++)
            store(rows + p * step + k, msub(splat(u[p]), v, load(rows + p * step + k)));
    }
    unrolled_for (int p = 0; p < count; p++) {
        index_t i = first + p;
        column[i] = u[p];
        g->left[i] = fused(-u[p] * column[j], u[p], g->left[i]);
        if (!likely(g->left[i] >= HALF_DIGITS * g->base[i]))
            drop_rounding_error(g, i, j);
    }
}

/* out <- U and D, or S, for a padded W and c. Destroys W. For S the weights must be 0 or 1, and
 * rows whose squares are out of range are scaled. Scratch: three vectors as long as a column of W,
 * and two as long as a row. */
OUTLINE void orthogonalize(triangle out, bool unit, matrix w, const real *c, real *work)
{
    index_t n = w.rows;
    real *units = work + 2 * padded(n), *dual = units + padded(n);
    gram_schmidt g = {w, c, out, work, work + padded(n), dual + padded(w.columns)};
    bool scaled = false;
    for (index_t i = 0; i < n; i++) {
        real *row = matrix_row(w, i);
        units[i] = 1;
        g.base[i] = weighted_square(&g, i);
        if (!unit && !likely(safe_square(g.base[i])) && norm(row, w.columns) >= SMALLEST) {
            units[i] = norm(row, w.columns), scaled = true;
            for (index_t k = 0; k < w.columns; k++)
                row[k] /= units[i];
            g.base[i] = weighted_square(&g, i);
        }
        g.left[i] = g.base[i];
    }
    for (index_t end = n, start; end > 0; end = start) {
        index_t fit = CACHED_BYTES / REAL_BYTES / w.step / PROJECTED * PROJECTED;
        start = end - fewer(end, fit < 2 * PROJECTED ? 8 * PROJECTED : fit);
        for (index_t j = n - 1; j >= start; j--) {
            if (abandoned(0, 8 * (end - start) * w.step))
                return;
            /* Triangular sources of noise leave the later rows short. */
            index_t width = w.step;
            while (width > 0 && is_zero(load(matrix_row(w, j) + width - LANES)))
                width -= LANES;
            real *d = line(out, j) + j;
            if (j < end)
                *d = weighted_square(&g, j);
            if (*d < SMALLEST)
                *d = 0;
            real inverse = likely(*d > 0) ? 1 / *d : 0;
            for (index_t k = 0; k < width; k += LANES)
                store(dual + k, load(matrix_row(w, j) + k) * load(c + k) * inverse);
            index_t i = fewer(j, end);
            for (; i - PROJECTED >= start; i -= PROJECTED)
                project(&g, i - PROJECTED, PROJECTED, j, width, dual);
            if (i - start >= 2)
                project(&g, i -= 2, 2, j, width, dual);
            if (i > start)
                project(&g, start, 1, j, width, dual);
        }
    }
    for (index_t j = 0; !unit && j < n; j++) {
        real *column = line(out, j);
        vec size = splat(root(column[j]));
        for (index_t k = 0; k <= j; k += LANES) {
            vec v = size * column_part(column, true, j, k);
            store_span(column + k, 0, j + 1 - k,
                       scaled ? v * load_span(units + k, 0, j + 1 - k) : v);
        }
    }
}
#endif
