/* The Cholesky factorisation, a strip of columns at a time. */
#ifndef SQRTFILT_TRIANGLE_CHOLESKY_C
#define SQRTFILT_TRIANGLE_CHOLESKY_C
#include "../platform/status.h"
#include "block.c"
#include "strip.c"

/* A squared pivot is rounding error if it is no larger than this share of its diagonal entry. */
#define LEAST_PIVOT_SHARE (4 * EPSILON)

/* Factors the leading `width` rows of a strip in place, and returns how many pivots succeeded. */
static index_t factor_diagonal_block(real *a, index_t width, const real *diagonal)
{
    for (index_t i = 0; i < width; i++) {
        real *row = a + i * TILE_WIDTH;
        if (!(row[i] > 0 && row[i] > LEAST_PIVOT_SHARE * diagonal[i]))
            return i;
        real d = root(row[i]);
        index_t start = i - i % LANES;
        for (index_t c = start; c < width; c += LANES)
            store(row + c, keep(load(row + c), span(i + 1 - c, LANES)) / d);
        for (index_t k = i + 1; k < width; k++)
            for (index_t c = k - k % LANES; c < width; c += LANES) {
                real *place = a + k * TILE_WIDTH + c;
                store(place, msub(splat(row[k]), load(row + c), load(place)));
            }
        row[i] = d;
    }
    return width;
}

/* A <- R with R'R = A. On failure A is partly overwritten. Scratch: one strip. */
static sf_status cholesky(triangle a, void *work)
{
    real *x = aligned(work), diagonal[TILE_WIDTH];
    for (index_t first = 0; first < a.n; first += TILE_WIDTH) {
        if (abandoned(0, first * first * TILE_WIDTH))
            return status(SF_INTERRUPTED, 0, 0);
        index_t width = fewer(TILE_WIDTH, a.n - first);
        block columns = {0, first + width, first, width};
        real *corner = x + first * TILE_WIDTH;
        block_get(a, columns, x, TILE_WIDTH);
        for (index_t c = 0; c < width; c++)
            diagonal[c] = corner[c * TILE_WIDTH + c];
        if (first > 0) {
            strip_substitute(leading(a, first), true, x);
            strip_product(corner, width, -1, x, x, first);
        }
        index_t done = factor_diagonal_block(corner, width, diagonal);
        if (done < width)
            return status(SF_INDEFINITE, first + done, first + done);
        block_put(a, columns, x, TILE_WIDTH);
    }
    return success();
}
#endif
