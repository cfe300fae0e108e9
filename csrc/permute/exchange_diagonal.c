/* Finding the rotations of an exchange tile, in the diagonal block of its rows.
 *
 * Let t be the entry that x has in the column of r's pivot, over the first value of that pivot; and
 * let c be the weight of x, which for R and S starts at 1. With beta = 1 at first, each meeting has
 *
 *     u = c t / (the weight of r),    v = -t / beta,    beta' = beta + u t,    c' = c beta / beta'.
 *
 * These are all ratios, and nothing is subtracted from a pivot or a weight. */
#ifndef SQRTFILT_PERMUTE_EXCHANGE_DIAGONAL_C
#define SQRTFILT_PERMUTE_EXCHANGE_DIAGONAL_C
#include "exchange_tile.c"
#include "shift.c"

enum {
    DIAGONAL_VECTORS = (EXCHANGE_ROWS + LANES - 1) / LANES,
    DIAGONAL_WIDTH = DIAGONAL_VECTORS * LANES
};

/* Rows may grow by 1 / EPSILON before they are normalised. */
#define MOST_BETA (1 / (EPSILON * EPSILON))

/* The rows are in their new order: first the p that rise, then the q that sink. Along each, the
 * entries lie as they did in memory. */
typedef struct {
    ALIGNED real at[EXCHANGE_ROWS][DIAGONAL_WIDTH];
    real weight[EXCHANGE_ROWS], scale[EXCHANGE_ROWS];
    int diagonal[EXCHANGE_ROWS]; /* where each row has its pivot */
    int passes[STREAMED];        /* how many rows each rising one passes */
    int p, q;
} diagonal_block;

/* Clears the last q rows against the first p, and records the rotations. Fails if they would swap
 * in a zero pivot, or take the rows or their weights out of range. */
INLINE bool diagonal_clear(diagonal_block *restrict c, exchange_tile *restrict g, bool unit,
                           bool hold_rising, int vectors)
{
    int q = c->q, p = c->p, step = hold_rising ? 2 * STREAMED : 2;
    real least[STREAMED];
    for (int k = 0; k < q; k++)
        least[k] = c->weight[p + k] == 0 ? 0 : unit ? SQUARE_MIN : 1 / MOST_BETA;
    for (int i = 0; i < p; i++) {
        int j = c->diagonal[i], slot = STREAMED - p + i, first = STREAMED - c->passes[i];
        real d = unit ? c->weight[i] : c->at[i][j], inverse = 1 / d, beta = 1, shrink = 1;
        if (!likely(d >= (unit ? SQUARE_MIN : SMALLEST))) {
            for (int k = 0; k < q; k++)
                if (c->at[p + k][j] != 0)
                    return false;
            inverse = 0;
        }
        vec r[DIAGONAL_VECTORS];
        unrolled_for (int t = 0; t < vectors; t++)
            r[t] = load(c->at[i] + t * LANES);
        real *gains =
            g->gains[0][0] + (hold_rising ? first * STREAMED + slot : slot * STREAMED + first) * 2;
        real minus = unit ? -1 : -inverse;
        for (int l = p + c->passes[i] - 1; l >= p; l--, gains += step) {
            real *x = c->at[l], ratio = x[j] * minus, weight = c->weight[l], before = beta;
            real u = weight * x[j] * inverse, v = ratio * shrink;
            gains[hold_rising] = u, gains[!hold_rising] = v;
            beta = fused(-u, ratio, beta);
            shrink = 1 / beta;
            c->weight[l] = weight * (before * shrink);
            unrolled_for (int t = 0; t < vectors; t++) {
                vec old = load(x + t * LANES);
                store(x + t * LANES, madd(splat(v), r[t], old));
                r[t] = madd(splat(u), old, r[t]);
            }
        }
        if (!likely(beta <= MOST_BETA))
            return false;
        unrolled_for (int t = 0; t < vectors; t++)
            store(c->at[i] + t * LANES, r[t]);
        c->scale[i] = unit ? shrink : root(shrink);
        c->weight[i] *= beta;
    }
    for (int k = 0; k < q; k++) {
        if (!likely(c->weight[p + k] >= least[k]))
            return false;
        c->scale[p + k] = unit ? 1 : root(c->weight[p + k]);
    }
    return true;
}

/* columns[t] <- for each lane of a row's vector t, its column of the block; or -1 past the end. */
INLINE void diagonal_columns(lanes columns[DIAGONAL_VECTORS], int size, bool mirrored)
{
    unrolled_for (int t = 0; t < DIAGONAL_VECTORS; t++) {
        lanes place = lane_numbers() + t * LANES;
        columns[t] = (mirrored ? size - 1 - place : place) | (place >= size);
    }
}

/* Fills the block from rows[old], the stretches of M over it, which run into other rows beyond the
 * diagonal. Old row `old` becomes row places[old]. */
INLINE void diagonal_get(diagonal_block *restrict c, real *const *rows, const int *places,
                         bool unit, bool mirrored)
{
    int size = c->p + c->q;
    lanes columns[DIAGONAL_VECTORS];
    diagonal_columns(columns, size, mirrored);
    for (int old = 0; old < size; old++) {
        int l = places[old], j = c->diagonal[l] = mirrored ? size - 1 - old : old;
        c->weight[l] = unit ? rows[old][j] : 1;
        real_bits first = c->weight[l] == 0 ? size : old;
        unrolled_for (int t = 0; t < DIAGONAL_VECTORS; t++)
            store(c->at[l] + t * LANES,
                  keep(load_span(rows[old] + t * LANES, 0, size - t * LANES), columns[t] >= first));
        if (unit)
            c->at[l][j] = 1;
    }
}

/* Writes the block back, normalised, with its columns in their new order. */
INLINE void diagonal_put(const diagonal_block *restrict c, real *const *rows, bool unit,
                         bool mirrored)
{
    int size = c->p + c->q;
    lanes columns[DIAGONAL_VECTORS], sources[DIAGONAL_VECTORS] = {0};
    diagonal_columns(columns, size, mirrored);
    for (int l = 0; l < size; l++) {
        int place = mirrored ? size - 1 - l : l;
        sources[place / LANES][place % LANES] = c->diagonal[l];
    }
    for (int l = 0; l < size; l++) {
        unrolled_for (int t = 0; t < DIAGONAL_VECTORS; t++)
            store_where(rows[l] + t * LANES, columns[t] >= l,
                        c->scale[l] * look_up(c->at[l], DIAGONAL_VECTORS, sources[t]));
        if (unit)
            rows[l][mirrored ? size - 1 - l : l] = c->weight[l];
    }
}

/* Of the p + q columns from a, brings the p whose target is below `cut` before the others, in their
 * own rows. Or it fails, and nothing changes. */
OUTLINE bool separate_by_tile(reordering *s, index_t a, int p, int q, index_t cut)
{
    diagonal_block c;
    exchange_tile g;
    real *rows[EXCHANGE_ROWS], *row = stretch(s, a, a, a + p + q);
    position targets[EXCHANGE_ROWS];
    int size = p + q, places[EXCHANGE_ROWS];
    index_t n = s->t.n, b = a + size, rest = s->mirrored ? b - n : size;
    index_t step = s->mirrored ? -line_step(s->t, n - 2 - a) : line_step(s->t, a);
    bool hold_rising = q > HELD || (p <= HELD && p >= q);
    tile_side *rising = hold_rising ? &g.held : &g.streamed;
    tile_side *sinking = hold_rising ? &g.streamed : &g.held;
    c.p = p, c.q = q, rising->first = STREAMED - p, sinking->first = STREAMED - q;
    for (int old = 0, risen = 0; old < size; old++) {
        int sunk = old - risen;
        bool rises = s->target[a + old] < cut;
        tile_side *side = rises ? rising : sinking;
        int slot = rises ? STREAMED - p + risen : STREAMED - 1 - sunk;
        int l = places[old] = rises ? risen : p + sunk;
        side->from[slot] = (rows[old] = row) + rest;
        side->meets[slot] = rises ? STREAMED - sunk : STREAMED - p + risen;
        targets[l] = s->target[a + old];
        if (rises)
            c.passes[risen++] = sunk;
        row += step;
        step += s->t.growth;
    }
    diagonal_get(&c, rows, places, s->unit, s->mirrored);
    if (!(size <= DIAGONAL_WIDTH - LANES
              ? diagonal_clear(&c, &g, s->unit, hold_rising, DIAGONAL_VECTORS - 1)
              : diagonal_clear(&c, &g, s->unit, hold_rising, DIAGONAL_VECTORS)))
        return false;
    diagonal_put(&c, rows, s->unit, s->mirrored);

    for (int l = 0; l < size; l++) {
        tile_side *side = l < p ? rising : sinking;
        int slot = l < p ? STREAMED - p + l : STREAMED - 1 - (l - p);
        side->to[slot] = rows[l] + rest, side->scale[slot] = c.scale[l];
        s->target[a + l] = targets[l];
    }
    g.full = g.held.first == STREAMED - HELD && c.passes[0] == q;
    exchange_apply(&g, n - b);
    return true;
}
#endif
