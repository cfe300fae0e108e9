/* Adding the products of a batch's columns to a triangle. */
#ifndef SQRTFILT_TRIANGLE_GRAM_C
#define SQRTFILT_TRIANGLE_GRAM_C
#include "row_batch.h"
#include "tile.h"
#include "triangle.h"

/* Stretches of memory that will be read next, and can be fetched while the products are formed. */
enum { MOST_STRETCHES = 5 }; /* one for each block of a multigroup design */
typedef struct {
    const char *start[MOST_STRETCHES], *end[MOST_STRETCHES];
    int count;
} prefetch_queue;

/* The next `lines` cache lines to fetch; or `idle`, if there are no more. */
INLINE const char *prefetch_next(prefetch_queue *ahead, index_t lines, const void *idle)
{
    if (!ahead || ahead->count == 0)
        return idle;
    const char *start = ahead->start[ahead->count - 1];
    if ((ahead->start[ahead->count - 1] += SF_CACHE_LINE * lines) >= ahead->end[ahead->count - 1])
        ahead->count--;
    return start;
}

/* Adds sign Y to the rows from i and the columns from j, but for rows before `from`. Masks are slow
 * before AVX-512, so they serve only if it may meet the `diagonal`, or the last column at the
 * `edge`. */
INLINE void tile_add(triangle a, tile *y, real sign, index_t from, index_t i, index_t j,
                     int vectors, bool diagonal, bool edge)
{
    lanes exists = span(0, fewer(a.n - j - (vectors - 1) * LANES, LANES));
    /* All the loads come first: packed rows touch, so each would wait for the store before it. */
    unrolled_for (int storing = 0; storing < 2; storing++) {
        real *row = line(a, i) + j;
        unrolled_for (int p = 0; p < TILE_ROWS; row += line_step(a, i + p), p++)
            unrolled_for (int t = 0; t < vectors; t++) {
                if (i + p < from)
                    continue;
                real *place = row + t * LANES;
                bool starts = diagonal && t * LANES < TILE_ROWS, ends = edge && t + 1 == vectors;
                lanes mask = ends ? exists : ~(lanes){0};
                if (starts)
                    mask &= lane_numbers() + (real_bits)(j - i) >= p - t * LANES;
                bool whole = !starts && !ends;
                if (storing)
                    whole ? store(place, y->at[p][t]) : store_where(place, mask, y->at[p][t]);
                else
                    y->at[p][t] = madd(splat(sign), y->at[p][t],
                                       whole ? load(place) : load_where(place, mask));
            }
    }
}

INLINE void gram_tile(triangle a, batch w, index_t depth, real sign, index_t from, index_t i,
                      index_t j, int vectors, prefetch_queue *ahead)
{
    multipliers m = {.step = LANES, .count = depth};
    operand x = {batch_vector(w, 0, j), LANES, LANES * w.count};
    tile y;
    unrolled_for (int p = 0; p < TILE_ROWS; p++)
        m.line[p] = TILE_ROWS <= LANES
                        ? batch_entry(w, 0, i) + p
                        : batch_entry(w, 0, i + p < from ? from : fewer(i + p, a.n - 1));
    tile_gather_fetching(&y, vectors, m, x, true, prefetch_next(ahead, depth, x.data));
    bool diagonal = VECTOR_BYTES == 64 || j < i + TILE_ROWS;
    bool edge = VECTOR_BYTES == 64 || j + vectors * LANES > a.n;
    if (diagonal)
        edge ? tile_add(a, &y, sign, from, i, j, vectors, true, true)
             : tile_add(a, &y, sign, from, i, j, vectors, true, false);
    else
        edge ? tile_add(a, &y, sign, from, i, j, vectors, false, true)
             : tile_add(a, &y, sign, from, i, j, vectors, false, false);
}

/* The tile at row i whose whole vectors fill the columns j:end. */
INLINE void gram_columns(triangle a, batch w, index_t depth, real sign, index_t from, index_t i,
                         index_t j, index_t end, prefetch_queue *ahead)
{
    if (TILE_VECTORS > 2 && end - j > 2 * LANES)
        gram_tile(a, w, depth, sign, from, i, j, TILE_VECTORS, ahead);
    else if (end - j > LANES)
        gram_tile(a, w, depth, sign, from, i, j, 2, ahead);
    else
        gram_tile(a, w, depth, sign, from, i, j, 1, ahead);
}

/* A[from:, from:] += sign W[:, from:]'W[:, from:], in a row layout. The columns of W count as those
 * of A do, and it is read only from the strip that holds column `from`. `ahead` may be NULL. */
OUTLINE void gram(triangle a, batch w, real sign, index_t from, prefetch_queue *ahead)
{
    index_t left = from - from % LANES, top = from - from % TILE_ROWS;
    for (index_t end = padded(a.n); end > left && from < a.n; end -= TILE_WIDTH)
        for (index_t i = top; i < fewer(end, a.n); i += TILE_ROWS) {
            index_t j = end - TILE_WIDTH > left ? end - TILE_WIDTH : left;
            j = i - i % LANES > j ? i - i % LANES : j;
            gram_columns(a, w, w.count, sign, from, i, j, end, ahead);
        }
}
#endif
