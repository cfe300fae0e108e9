/* Copies between a rectangle of a triangle and a row-major buffer. This is how kernels written
 * for whole vectors along rows reach edges, diagonal blocks and column layouts. */
#ifndef SQRTFILT_TRIANGLE_BLOCK_C
#define SQRTFILT_TRIANGLE_BLOCK_C
#include "../platform/simd.h"
#include "triangle.h"

/* R[i:i + rows, j:j + columns]; only its entries on and above the diagonal exist. */
typedef struct {
    index_t i, rows, j, columns;
} block;

/* v[p] <- R[i + p, j:j + LANES] for a block of at most LANES x LANES in a column layout. */
INLINE void square_get(triangle r, block b, vec v[LANES])
{
    const real *column = line(r, b.j) + b.i;
    if (likely(b.rows >= LANES && b.columns >= LANES && b.i + LANES <= b.j + 1)) {
        unrolled_for (int c = 0; c < LANES; column += line_step(r, b.j + c), c++)
            v[c] = load(column);
    } else {
        unrolled_for (int c = 0; c < LANES; c++)
            v[c] = c >= b.columns
                       ? splat(0)
                       : load_span(line(r, b.j + c) + b.i, 0, fewer(b.rows, b.j + c + 1 - b.i));
    }
    transpose_square(v);
}

/* The reverse of square_get. Destroys v. */
INLINE void square_put(triangle r, block b, vec v[LANES])
{
    real *column = line(r, b.j) + b.i;
    transpose_square(v);
    if (likely(b.rows >= LANES && b.columns >= LANES && b.i + LANES <= b.j + 1)) {
        unrolled_for (int c = 0; c < LANES; column += line_step(r, b.j + c), c++)
            store(column, v[c]);
    } else {
        unrolled_for (int c = 0; c < LANES; c++)
            if (c < b.columns)
                store_span(line(r, b.j + c) + b.i, 0, fewer(b.rows, b.j + c + 1 - b.i), v[c]);
    }
}

/* Fills b.rows rows of `width` numbers, a multiple of LANES, with zeros where R has no entry. */
OUTLINE void block_get(triangle r, block b, real *restrict buffer, index_t width)
{
    if (r.by_rows) {
        for (index_t p = 0; p < b.rows; p++) {
            const real *row = line(r, b.i + p) + b.j;
            for (index_t c = 0; c < width; c += LANES)
                store(buffer + p * width + c, load_span(row + c, b.i + p - b.j - c, b.columns - c));
        }
        return;
    }
    for (index_t c = 0; c < width; c += LANES)
        for (index_t p = 0; p < b.rows; p += LANES) {
            vec v[LANES];
            square_get(r, (block){b.i + p, b.rows - p, b.j + c, b.columns - c}, v);
            unrolled_for (int k = 0; k < LANES; k++)
                if (p + k < b.rows)
                    store(buffer + (p + k) * width + c, v[k]);
        }
}

OUTLINE void block_put(triangle r, block b, const real *restrict buffer, index_t width)
{
    if (r.by_rows) {
        for (index_t p = 0; p < b.rows; p++) {
            real *row = line(r, b.i + p) + b.j;
            for (index_t c = 0; c < b.columns; c += LANES)
                store_span(row + c, b.i + p - b.j - c, b.columns - c, load(buffer + p * width + c));
        }
        return;
    }
    for (index_t c = 0; c < b.columns; c += LANES)
        for (index_t p = 0; p < b.rows; p += LANES) {
            vec v[LANES];
            unrolled_for (int k = 0; k < LANES; k++)
                v[k] = p + k < b.rows ? load(buffer + (p + k) * width + c) : splat(0);
            square_put(r, (block){b.i + p, b.rows - p, b.j + c, b.columns - c}, v);
        }
}
#endif
