/* Adding the products of a deep batch to a triangle that is too large for the cache. */
#ifndef SQRTFILT_TRIANGLE_PANEL_PRODUCT_C
#define SQRTFILT_TRIANGLE_PANEL_PRODUCT_C
#include "../platform/status.h"
#include "gram.c"
#include "kernels.h"

/* As gram_tile, for a whole tile that is clear of the diagonal and of the edges. */
INLINE void inner_tile(triangle a, batch w, index_t depth, real sign, index_t i, index_t j)
{
    multipliers m = {.step = LANES, .count = depth};
    tile y;
    real *row = line(a, i) + j;
    unrolled_for (int p = 0; p < TILE_ROWS; row += line_step(a, i + p), p++) {
        m.line[p] = batch_entry(w, 0, i + p / LANES * LANES) + p % LANES;
        unrolled_for (int k = 0; k < TILE_WIDTH; k += CACHE_LINE_REALS)
            __builtin_prefetch(row + k + CACHE_LINE_REALS - 1, 1, 2);
    }
    tile_gather(&y, TILE_VECTORS, m, (operand){batch_vector(w, 0, j), LANES, LANES * w.count});
    row = line(a, i) + j;
    unrolled_for (int p = 0; p < TILE_ROWS; row += line_step(a, i + p), p++)
        unrolled_for (int t = 0; t < TILE_VECTORS; t++)
            store(row + t * LANES, madd(splat(sign), y.at[p][t], load(row + t * LANES)));
}

/* A[from:to, from:] += sign W[:depth, from:to]'W[:depth, from:], in a row layout. `to` is a.n or a
 * multiple of TILE_ROWS. It may be abandoned. */
OUTLINE void panel_product(triangle a, batch w, index_t depth, real sign, index_t from, index_t to)
{
    enum { BLOCK = SF_PANEL }; /* columns of W that stay in the second-level cache */
    for (index_t left = from - from % BLOCK; left < a.n && from < to; left += BLOCK) {
        index_t right = fewer(left + BLOCK, padded(a.n)), bottom = fewer(right, to);
        if (abandoned(0, (bottom - from) * (right - left) * depth))
            return;
        for (index_t i = from - from % TILE_ROWS; i < bottom; i += TILE_ROWS) {
            index_t start = i > from ? i : from;
            for (index_t j = left > start ? left : start - start % LANES, end; j < right; j = end) {
                end = fewer(j - j % TILE_WIDTH + TILE_WIDTH, right);
                if (i >= from && j >= i + TILE_ROWS && j + TILE_WIDTH == end && end <= a.n)
                    inner_tile(a, w, depth, sign, i, j);
                else
                    gram_columns(a, w, depth, sign, from, i, j, end, NULL);
            }
        }
    }
}
#endif
