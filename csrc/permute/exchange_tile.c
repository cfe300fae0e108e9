/* Many rotations of swap.c in one pass: each row r that rises meets each row x that sinks past it,
 * from the last x up. Neither is normalised in between, so a rotation takes two products an entry:
 *
 *     r' = r + u x,    x' = x + v r.
 *
 * exchange_diagonal.c finds the u and v, and this applies them. */
#ifndef SQRTFILT_PERMUTE_EXCHANGE_TILE_C
#define SQRTFILT_PERMUTE_EXCHANGE_TILE_C
#include "../platform/simd.h"

enum {
    HELD = VECTOR_BYTES == 64 ? 6 : 4, /* the rows of one kind stay in registers */
    STREAMED = 3 * HELD,               /* and those of the other pass through them */
    EXCHANGE_ROWS = HELD + STREAMED,
    EXCHANGE_VECTORS = VECTOR_BYTES == 64 ? 4 : 2,
    EXCHANGE_WIDTH = EXCHANGE_VECTORS * LANES,
};

/* The rows of one kind fill the slots first:STREAMED, in the order in which they meet the others.
 */
typedef struct {
    int first;
    real *from[STREAMED], *to[STREAMED];
    real scale[STREAMED]; /* which normalises them at the end */
    int meets[STREAMED];  /* the first slot of the other kind that each one meets */
} tile_side;

typedef struct {
    tile_side held, streamed;
    bool full; /* whether all HELD rows meet every streamed one */
    /* By slot: what a streamed row takes of a held one, and the reverse. */
    real gains[STREAMED][STREAMED][2];
} exchange_tile;

/* Whether that many rows of the two kinds make an exchange tile. */
INLINE bool fits_tile(index_t p, index_t q)
{
    return fewer(p, q) <= HELD && p + q - fewer(p, q) <= STREAMED;
}

/* Applies the tile to `count` columns from j, which lie in that many vectors. */
INLINE void exchange_columns(const exchange_tile *restrict g, bool full, index_t j, int vectors,
                             index_t count)
{
    enum { BASE = STREAMED - HELD };
    vec x[HELD][EXCHANGE_VECTORS] = {0};
    unrolled_for (int h = 0; h < HELD; h++)
        unrolled_for (int t = 0; t < vectors; t++)
            if (full || BASE + h >= g->held.first)
                x[h][t] = load_span(g->held.from[BASE + h] + j + t * LANES, 0, count - t * LANES);
    for (int l = g->streamed.first; l < STREAMED; l++) {
        vec r[EXCHANGE_VECTORS];
        unrolled_for (int t = 0; t < vectors; t++)
            r[t] = load_span(g->streamed.from[l] + j + t * LANES, 0, count - t * LANES);
        unrolled_for (int k = 0; k < vectors * LANES; k += CACHE_LINE_REALS) {
            if (vectors == EXCHANGE_VECTORS)
                __builtin_prefetch(g->streamed.from[l] + j + EXCHANGE_WIDTH + k, 1);
            if (full && l >= BASE)
                __builtin_prefetch(g->held.from[l] + EXCHANGE_WIDTH + j + k, 1);
        }
        int meets = g->streamed.meets[l];
        unrolled_for (int h = 0; h < HELD; h++) {
            if (!full && BASE + h < meets)
                continue;
            vec u = splat(g->gains[l][BASE + h][0]), v = splat(g->gains[l][BASE + h][1]);
            unrolled_for (int t = 0; t < vectors; t++) {
                vec old = r[t];
                r[t] = madd(u, x[h][t], old);
                x[h][t] = madd(v, old, x[h][t]);
            }
        }
        real *to = g->streamed.to[l] + j, scale = g->streamed.scale[l];
        unrolled_for (int t = 0; t < vectors; t++)
            store_span(to + t * LANES, 0, count - t * LANES, scale * r[t]);
    }
    unrolled_for (int h = 0; h < HELD; h++)
        if (full || BASE + h >= g->held.first) {
            real *to = g->held.to[BASE + h] + j, scale = g->held.scale[BASE + h];
            unrolled_for (int t = 0; t < vectors; t++)
                store_span(to + t * LANES, 0, count - t * LANES, scale * x[h][t]);
        }
}

/* Applies the tile to the first `count` numbers of its rows. A row is written only where one that
 * has been read stood, so the rows can change places. */
OUTLINE void exchange_apply(const exchange_tile *restrict g, index_t count)
{
    index_t j = 0;
    for (; g->full && j + EXCHANGE_WIDTH <= count; j += EXCHANGE_WIDTH)
        exchange_columns(g, true, j, EXCHANGE_VECTORS, EXCHANGE_WIDTH);
    for (; j + EXCHANGE_WIDTH <= count; j += EXCHANGE_WIDTH)
        exchange_columns(g, false, j, EXCHANGE_VECTORS, EXCHANGE_WIDTH);
    for (; EXCHANGE_VECTORS > 2 && j + LANES < count; j += 2 * LANES)
        exchange_columns(g, false, j, 2, count - j);
    for (; j < count; j += LANES)
        exchange_columns(g, false, j, 1, count - j);
}
#endif
