/* Triangular solves for several strips at once. A large R is then read from memory once for all of
 * them, while a band of their rows stays in the second-level cache. */
#ifndef SQRTFILT_TRIANGLE_STRIPS_C
#define SQRTFILT_TRIANGLE_STRIPS_C
#include "../platform/status.h"
#include "kernels.h"
#include "strip.c"

enum { MOST_STRIPS = SF_PANEL / TILE_WIDTH, STRIP_BAND = SF_PANEL };

/* Up to SF_PANEL columns, in strips that lie `step` apart. The solution in strip s is known to be
 * zero outside the rows from[s]:to[s], and the strip holds zeros there. */
typedef struct {
    real *data;
    index_t step, columns, from[MOST_STRIPS], to[MOST_STRIPS];
} strips;

/* Row i of the strip that starts at column j. */
INLINE real *strips_row(const strips *x, index_t i, index_t j)
{
    return x->data + j / TILE_WIDTH * x->step + i * TILE_WIDTH;
}

/* The `count` lines of m belong to the rows at `own`, and their entries to those at `band`. Either
 * own -= M band (gathering), or band -= M'own. Two stretches of a later M are fetched meanwhile. */
INLINE void exchange_with_band(bool gather, int vectors, multipliers m, index_t count, real *own,
                               real *band, const real *const ahead[2])
{
    tile y;
    unrolled_for (int p = 0; p < TILE_ROWS; p++)
        unrolled_for (int t = 0; t < vectors; t++)
            y.at[p][t] = !gather && p < count ? load(own + p * TILE_WIDTH + t * LANES) : splat(0);
    for (index_t l = 0; l < m.count; l++, band += TILE_WIDTH) {
        vec row[TILE_VECTORS];
        __builtin_prefetch(ahead[0] + l, 0, 2), __builtin_prefetch(ahead[1] + l, 0, 2);
        unrolled_for (int t = 0; t < vectors; t++)
            row[t] = load(band + t * LANES);
        unrolled_for (int p = 0; p < TILE_ROWS; p++) {
            vec factor = splat(m.line[p][l]);
            unrolled_for (int t = 0; t < vectors; t++)
                if (gather)
                    y.at[p][t] = madd(factor, row[t], y.at[p][t]);
                else
                    row[t] = msub(factor, y.at[p][t], row[t]);
        }
        unrolled_for (int t = 0; t < vectors; t++)
            if (!gather)
                store(band + t * LANES, row[t]);
    }
    unrolled_for (int p = 0; p < TILE_ROWS; p++)
        unrolled_for (int t = 0; t < vectors; t++) {
            real *place = own + p * TILE_WIDTH + t * LANES;
            if (gather && p < count)
                store(place, load(place) - y.at[p][t]);
        }
}

/* Applies the entries first:end of every line that crosses that band outside its diagonal block. */
INLINE void cross_band(triangle r, bool gather, const strips *x, index_t first, index_t end)
{
    index_t last = r.by_rows ? first : r.n;
    for (index_t i = r.by_rows ? 0 : end; i < last; i += TILE_ROWS) {
        index_t count = fewer(TILE_ROWS, last - i);
        const real *lines[2 * TILE_ROWS];
        unrolled_for (int p = 0; p < 2 * TILE_ROWS; p++)
            lines[p] = line(r, fewer(i + p, last - 1)) + first;
        for (index_t s = 0, j = 0; j < x->columns; s++, j += TILE_WIDTH) {
            index_t from = x->from[s] > first ? x->from[s] : first, to = fewer(x->to[s], end);
            if (from >= to || i + count <= x->from[s] || i >= x->to[s])
                continue;
            multipliers m = {.step = 1, .count = to - from};
            unrolled_for (int p = 0; p < TILE_ROWS; p++)
                m.line[p] = lines[p] + from - first;
            const real *const *ahead = lines + TILE_ROWS + 2 * s % TILE_ROWS;
            real *own = strips_row(x, i, j), *band = strips_row(x, from, j);
            if (x->columns - j > LANES)
                exchange_with_band(gather, TILE_VECTORS, m, count, own, band, ahead);
            else
                exchange_with_band(gather, 1, m, count, own, band, ahead);
        }
    }
}

/* X <- inv(R) X or inv(R') X. No pivot may be zero. It may be abandoned. */
OUTLINE void strips_substitute(triangle r, bool transpose, const strips *x)
{
    index_t bands = (r.n + STRIP_BAND - 1) / STRIP_BAND;
    bool gather = r.by_rows != transpose;
    for (index_t k = 0; k < bands; k++) {
        index_t first = (transpose ? k : bands - 1 - k) * STRIP_BAND;
        index_t end = fewer(first + STRIP_BAND, r.n);
        if (abandoned(0, (end - first) * r.n * x->columns))
            return;
        if (!gather)
            cross_band(r, false, x, first, end);
        for (index_t s = 0, j = 0; j < x->columns; s++, j += TILE_WIDTH) {
            index_t from = x->from[s] > first ? x->from[s] : first, to = fewer(x->to[s], end);
            if (from < to)
                strip_substitute(trailing(leading(r, to), from), transpose, strips_row(x, from, j));
        }
        if (gather)
            cross_band(r, true, x, first, end);
    }
}
#endif
