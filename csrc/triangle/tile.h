/* The register tile behind every matrix-matrix kernel: TILE_ROWS rows of up to TILE_VECTORS
 * vectors, and its two products with a tall operand X. */
#ifndef SQRTFILT_TRIANGLE_TILE_H
#define SQRTFILT_TRIANGLE_TILE_H
#include "../platform/simd.h"

enum {
    TILE_ROWS = REGISTERS == 32 ? 8 : 4,
    TILE_VECTORS = HAS_FMA || REGISTERS == 32 ? 3 : 2, /* an unfused product needs a register */
    TILE_WIDTH = TILE_VECTORS * LANES,
};

typedef struct {
    vec at[TILE_ROWS][TILE_VECTORS];
} tile;

/* A TILE_ROWS x count matrix M whose entry (p, l) is line[p][l * step]. */
typedef struct {
    const real *line[TILE_ROWS];
    index_t step, count;
} multipliers;

/* A tall matrix X whose row l has its vector t at data + l * row_step + t * vector_step. */
typedef struct {
    real *data;
    index_t row_step, vector_step;
} operand;

/* M[p, l] = columns[l * step + p] */
INLINE multipliers multipliers_from_columns(const real *columns, index_t step, index_t count)
{
    multipliers m = {.step = step, .count = count};
    unrolled_for (int p = 0; p < TILE_ROWS; p++)
        m.line[p] = columns + p;
    return m;
}

/* Y <- M X. If `fetching`, it asks for one cache line from `fetch` on for each row of X. */
INLINE void tile_gather_fetching(tile *y, int vectors, multipliers m, operand x, bool fetching,
                                 const char *fetch)
{
    unrolled_for (int p = 0; p < TILE_ROWS; p++)
        unrolled_for (int t = 0; t < vectors; t++)
            y->at[p][t] = splat(0);
    for (index_t l = 0; l < m.count; l++) {
        vec row[TILE_VECTORS];
        if (fetching)
            __builtin_prefetch(fetch + SF_CACHE_LINE * l, 0, 2);
        unrolled_for (int t = 0; t < vectors; t++)
            row[t] = load(x.data + l * x.row_step + t * x.vector_step);
        unrolled_for (int p = 0; p < TILE_ROWS; p++) {
            vec factor = splat(m.line[p][l * m.step]);
            unrolled_for (int t = 0; t < vectors; t++)
                y->at[p][t] = madd(factor, row[t], y->at[p][t]);
        }
    }
}

INLINE void tile_gather(tile *y, int vectors, multipliers m, operand x)
{
    tile_gather_fetching(y, vectors, m, x, false, NULL);
}

/* X <- X - M'Y */
INLINE void tile_scatter(const tile *y, int vectors, multipliers m, operand x)
{
    for (index_t l = 0; l < m.count; l++) {
        vec row[TILE_VECTORS];
        unrolled_for (int t = 0; t < vectors; t++)
            row[t] = load(x.data + l * x.row_step + t * x.vector_step);
        unrolled_for (int p = 0; p < TILE_ROWS; p++) {
            vec factor = splat(m.line[p][l * m.step]);
            unrolled_for (int t = 0; t < vectors; t++)
                row[t] = msub(factor, y->at[p][t], row[t]);
        }
        unrolled_for (int t = 0; t < vectors; t++)
            store(x.data + l * x.row_step + t * x.vector_step, row[t]);
    }
}
#endif
