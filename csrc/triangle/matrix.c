/* Row-major matrices, and products with them. */
#ifndef SQRTFILT_TRIANGLE_MATRIX_C
#define SQRTFILT_TRIANGLE_MATRIX_C
#include "../platform/status.h"
#include "tile.h"
#include "triangle.h"

typedef sf_matrix matrix;

INLINE real *matrix_row(matrix a, index_t i)
{
    return (real *)a.data + i * a.step;
}

/* Takes a padded matrix from scratch, and moves *space past it. */
INLINE matrix matrix_from(real **space, index_t rows, index_t columns)
{
    matrix a = {*space, rows, columns, padded(columns)};
    *space += rows * a.step;
    return a;
}

INLINE sf_rows rows_of(matrix a)
{
    return (sf_rows){a.data, a.rows, a.step, 1, NULL, NULL};
}

INLINE real dot(const real *a, const real *b, index_t count)
{
    vec sum = {0};
    index_t k = 0;
    for (; k + LANES <= count; k += LANES)
        sum = madd(load(a + k), load(b + k), sum);
    if (k < count)
        sum = madd(load_span(a + k, 0, count - k), load_span(b + k, 0, count - k), sum);
    return lane_sum(sum);
}

INLINE void multiply_tile(matrix out, matrix a, matrix b, index_t i, index_t j, int vectors,
                          index_t depth)
{
    multipliers m = {.step = 1, .count = depth};
    tile y;
    unrolled_for (int p = 0; p < TILE_ROWS; p++)
        m.line[p] = matrix_row(a, fewer(i + p, a.rows - 1));
    tile_gather(&y, vectors, m, (operand){(real *)b.data + j, b.step, LANES});
    unrolled_for (int p = 0; p < TILE_ROWS; p++)
        unrolled_for (int t = 0; t < vectors; t++)
            if (i + p < a.rows)
                store(matrix_row(out, i + p) + j + t * LANES, y.at[p][t]);
}

/* out <- A B, where B and out are padded. If `upper`, B is upper triangular. */
static void multiply(matrix out, matrix a, matrix b, bool upper)
{
    for (index_t j = 0; j < b.columns; j += TILE_WIDTH) {
        index_t width = fewer(TILE_WIDTH, b.columns - j), depth = upper ? j + width : b.rows;
        if (abandoned(0, a.rows * depth * TILE_WIDTH))
            return;
        for (index_t i = 0; i < a.rows; i += TILE_ROWS)
            if (TILE_VECTORS > 2 && width > 2 * LANES)
                multiply_tile(out, a, b, i, j, TILE_VECTORS, depth);
            else if (width > LANES)
                multiply_tile(out, a, b, i, j, 2, depth);
            else
                multiply_tile(out, a, b, i, j, 1, depth);
    }
}

/* The last column of [R z; 0 e] becomes R x, or grows by it. */
static void set_estimate(triangle r, const void *x, bool add)
{
    index_t n = r.n - 1;
    for (index_t i = 0; i < n; i++) {
        real *row = line(r, i);
        row[n] = dot(row + i, (const real *)x + i, n - i) + (add ? row[n] : 0);
    }
}
#endif
