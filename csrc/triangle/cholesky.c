/* The Cholesky factorisation, a strip of columns or a panel of rows at a time. */
#ifndef SQRTFILT_TRIANGLE_CHOLESKY_C
#define SQRTFILT_TRIANGLE_CHOLESKY_C
#include "../platform/status.h"
#include "block.c"
#include "panel_product.c"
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

/* If A is a Schur complement, its pivots are judged by the `original` diagonal; otherwise that is
 * NULL. */
static sf_status factor_strips(triangle a, const real *original, real *x)
{
    real diagonal[TILE_WIDTH];
    for (index_t first = 0; first < a.n; first += TILE_WIDTH) {
        if (abandoned(0, first * first * TILE_WIDTH))
            return status(SF_INTERRUPTED, 0, 0);
        index_t width = fewer(TILE_WIDTH, a.n - first);
        block columns = {0, first + width, first, width};
        real *corner = x + first * TILE_WIDTH;
        block_get(a, columns, x, TILE_WIDTH);
        for (index_t c = 0; c < width; c++)
            diagonal[c] = original ? original[first + c] : corner[c * TILE_WIDTH + c];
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

/* A <- R with R'R = A. On failure A is partly overwritten. Scratch: one strip. */
static sf_status cholesky(triangle a, void *work)
{
    return factor_strips(a, NULL, aligned(work));
}

/* The same, but a large row layout passes through memory once for each panel of rows, and not for
 * each strip. Scratch: sf_panel_size(n + SF_WIDEST_STRIP, n) + n. */
static sf_status cholesky_by_panels(triangle a, void *work)
{
    if (!a.by_rows || a.n <= CACHED_ORDER)
        return cholesky(a, work);
    real *original = work, *x = aligned(original + a.n);
    batch w = {x + SF_PANEL * TILE_WIDTH, SF_PANEL};
    for (index_t i = 0; i < a.n; i++)
        original[i] = pivot(a, i);
    for (index_t first = 0; first < a.n; first += SF_PANEL) {
        index_t end = fewer(first + SF_PANEL, a.n);
        triangle corner = trailing(leading(a, end), first);
        sf_status result = factor_strips(corner, original + first, x);
        if (result.code != SF_OK)
            return status(result.code, first + result.row, first + result.column);
        for (index_t j = end; j < a.n; j += TILE_WIDTH) {
            if (abandoned(0, SF_PANEL * SF_PANEL * TILE_WIDTH))
                return status(SF_INTERRUPTED, 0, 0);
            block b = {first, SF_PANEL, j, fewer(TILE_WIDTH, a.n - j)};
            block_get(a, b, x, TILE_WIDTH);
            strip_substitute(corner, true, x);
            block_put(a, b, x, TILE_WIDTH);
            strip_to_batch(w, j, x, b.columns);
        }
        panel_product(a, w, SF_PANEL, -1, end, a.n);
    }
    return success();
}
#endif
