/* Triangular solves and products for a strip: an aligned row-major matrix, TILE_WIDTH wide.
 * Factoring, inverting and solving for many columns are all loops over strips. */
#ifndef SQRTFILT_TRIANGLE_STRIP_C
#define SQRTFILT_TRIANGLE_STRIP_C
#include "row_batch.h"
#include "substitute.c"
#include "tile.h"

INLINE vec divided(vec v, real d)
{
    return likely(safe_square(magnitude(d))) ? v * (1 / d) : v / d;
}

/* The lines at the tip of the triangle, too few to fill a tile. */
static void strip_substitute_tip(triangle r, line_group g, real *x)
{
    for (index_t p = 0; p < g.count; p++) {
        index_t i = g.start + p * g.stride;
        for (index_t c = 0; c < TILE_WIDTH; c += LANES) {
            vec v = load(x + i * TILE_WIDTH + c);
            for (index_t k = g.start; k != i; k += g.stride)
                v = msub(splat(k < i ? *entry(r, k, i) : *entry(r, i, k)),
                         load(x + k * TILE_WIDTH + c), v);
            store(x + i * TILE_WIDTH + c, divided(v, pivot(r, i)));
        }
    }
}

INLINE void strip_substitute_tile(triangle r, bool gather, line_group g, real *x)
{
    multipliers m = {.step = 1, .count = g.to - g.from};
    operand outside = {x + g.from * TILE_WIDTH, TILE_WIDTH, LANES};
    const real *lines[TILE_ROWS];
    tile y;
    unrolled_for (int p = 0; p < TILE_ROWS; p++) {
        lines[p] = line(r, g.start + p * g.stride);
        m.line[p] = lines[p] + g.from;
    }
    if (gather)
        tile_gather(&y, TILE_VECTORS, m, outside);
    unrolled_for (int p = 0; p < TILE_ROWS; p++) {
        index_t i = g.start + p * g.stride;
        unrolled_for (int t = 0; t < TILE_VECTORS; t++) {
            vec v = load(x + i * TILE_WIDTH + t * LANES);
            y.at[p][t] = gather ? v - y.at[p][t] : v;
        }
        unrolled_for (int q = 0; q < p; q++) {
            vec factor = splat(gather ? lines[p][g.start + q * g.stride] : lines[q][i]);
            unrolled_for (int t = 0; t < TILE_VECTORS; t++)
                y.at[p][t] = msub(factor, y.at[q][t], y.at[p][t]);
        }
        unrolled_for (int t = 0; t < TILE_VECTORS; t++) {
            y.at[p][t] = divided(y.at[p][t], lines[p][i]);
            store(x + i * TILE_WIDTH + t * LANES, y.at[p][t]);
        }
    }
    if (!gather)
        tile_scatter(&y, TILE_VECTORS, m, outside);
}

/* X <- inv(R) X or inv(R') X. No pivot may be zero. */
OUTLINE void strip_substitute(triangle r, bool transpose, real *x)
{
    for (index_t number = 0; number * TILE_ROWS < r.n; number++) {
        line_group g = group_of_lines(r, transpose, TILE_ROWS, number);
        if (g.count < TILE_ROWS)
            strip_substitute_tip(r, g, x);
        else if (r.by_rows != transpose)
            strip_substitute_tile(r, true, g, x);
        else
            strip_substitute_tile(r, false, g, x);
    }
}

/* out <- out + sign A'B, for strips of `count` rows. Only the first `rows` rows of out matter. */
OUTLINE void strip_product(real *out, index_t rows, real sign, const real *a, real *b,
                           index_t count)
{
    for (index_t first = 0; first < rows; first += TILE_ROWS) {
        tile y;
        tile_gather(&y, TILE_VECTORS, multipliers_from_columns(a + first, TILE_WIDTH, count),
                    (operand){b, TILE_WIDTH, LANES});
        unrolled_for (int p = 0; p < TILE_ROWS; p++)
            unrolled_for (int t = 0; t < TILE_VECTORS; t++) {
                real *place = out + (first + p) * TILE_WIDTH + t * LANES;
                if (first + p < rows)
                    store(place, madd(splat(sign), y.at[p][t], load(place)));
            }
    }
}

/* W[:, j:j + width] <- the first rows of a strip. */
INLINE void strip_to_batch(batch w, index_t j, const real *x, index_t width)
{
    for (index_t c = 0; c < width; c += LANES)
        for (index_t l = 0; l < w.count; l++)
            store(batch_vector(w, l, j + c), load(x + l * TILE_WIDTH + c));
}

static void strip_clear(real *x, index_t rows)
{
    memset(x, 0, (size_t)rows * TILE_WIDTH * sizeof(real));
}
#endif
