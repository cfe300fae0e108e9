/* Two small neighbouring blocks of columns change places, by the rotations of swap.c applied all
 * at once: each row r of the second block meets each row x of the first, from the last x up.
 *
 * Neither row is normalised in between, so that a rotation takes two products an entry:
 *
 *     r' = r + u x,    x' = x - (t / beta) r,    beta' = beta + u t,    c' = c beta / beta'.
 *
 * Here t is the entry of x over the first value of r's pivot, c is the weight of x, u is c t over
 * the weight of r, and beta starts at 1. Nothing is subtracted from a pivot or from a weight. */

enum {
    HELD = TILE_ROWS,    /* the rows of one block stay in registers */
    STREAMED = 2 * HELD, /* and those of the other pass through them */
    GRID_ROWS = HELD + STREAMED,
    GRID_VECTORS = VECTOR_BYTES == 64 ? 3 : 2,
    GRID_WIDTH = GRID_VECTORS * LANES,
    CORNER_VECTORS = (GRID_ROWS + LANES - 1) / LANES,
};

/* Rows may grow by 1 / EPSILON before they are normalised. */
#define MOST_BETA (1 / (EPSILON * EPSILON))

/* The rows of one block, in the order in which they meet the others. */
typedef struct {
    int count;
    real *from[STREAMED], *to[STREAMED];
    real scale[STREAMED];
} grid_side;

typedef struct {
    grid_side held, streamed;
    index_t ahead; /* from a held row to one that the next grid may hold */
    real gains[STREAMED][HELD]
              [2]; /* what the streamed row takes of the held one; and the reverse */
} grid;

/* Applies the grid to `vectors` vectors from column j, of which the last has `tail` numbers. */
INLINE void grid_tile(const grid *restrict g, int held, index_t j, int vectors, index_t tail)
{
    vec x[HELD][GRID_VECTORS] = {0};
    unrolled_for (int h = 0; h < HELD; h++)
        unrolled_for (int t = 0; t < vectors; t++)
            if (h < held)
                x[h][t] = load_span(g->held.from[h] + j + t * LANES, 0, tail);
    for (int l = 0; l < g->streamed.count; l++) {
        vec r[GRID_VECTORS];
        unrolled_for (int t = 0; t < vectors; t++)
            r[t] = load_span(g->streamed.from[l] + j + t * LANES, 0, tail);
        unrolled_for (int k = 0; k < vectors * LANES; k += 64 / REAL_BYTES)
            if (l < held)
                __builtin_prefetch(g->held.from[l] + g->ahead + j + k, 1, 2);
        unrolled_for (int h = 0; h < HELD; h++) {
            if (h >= held)
                break;
            vec u = splat(g->gains[l][h][0]), v = splat(g->gains[l][h][1]);
            unrolled_for (int t = 0; t < vectors; t++) {
                vec old = r[t];
                r[t] = madd(u, x[h][t], old);
                x[h][t] = madd(v, old, x[h][t]);
            }
        }
        real *to = g->streamed.to[l] + j, scale = g->streamed.scale[l];
        unrolled_for (int t = 0; t < vectors; t++)
            store_span(to + t * LANES, 0, tail, scale * r[t]);
    }
    unrolled_for (int h = 0; h < HELD; h++)
        if (h < held) {
            real *to = g->held.to[h] + j, scale = g->held.scale[h];
            unrolled_for (int t = 0; t < vectors; t++)
                store_span(to + t * LANES, 0, tail, scale * x[h][t]);
        }
}

OUTLINE void grid_apply(const grid *restrict g, index_t count)
{
    index_t j = 0;
    for (; j + GRID_WIDTH <= count; j += GRID_WIDTH)
        if (g->held.count == HELD)
            grid_tile(g, HELD, j, GRID_VECTORS, LANES);
        else
            grid_tile(g, g->held.count, j, GRID_VECTORS, LANES);
    for (; j < count; j += LANES)
        grid_tile(g, g->held.count, j, 1, count - j);
}

/* The diagonal block of the rows that meet, whose entries lie as they did in memory. Its rows are
 * in their new order: first the p that rise, then the q that sink. */
typedef struct {
    ALIGNED real at[GRID_ROWS][CORNER_VECTORS * LANES];
    real weight[GRID_ROWS], scale[GRID_ROWS];
    int diagonal[GRID_ROWS]; /* where each row has its pivot */
    int p, q;
} corner;

/* Takes row l from its stretch x over the corner. Beyond the diagonal, x is in other rows. */
INLINE void corner_get_row(corner *c, bool unit, bool mirrored, const real *x, int l)
{
    int size = c->p + c->q, j = c->diagonal[l];
    real weight = c->weight[l] = unit ? x[j] : 1;
    lanes from = (real_bits)(mirrored ? 0 : j) - lane_numbers();
    lanes to = (real_bits)(weight == 0 ? 0 : mirrored ? j + 1 : size) - lane_numbers();
    unrolled_for (int k = 0; k < CORNER_VECTORS * LANES; k += LANES)
        store(c->at[l] + k, keep(load_span(x + k, 0, size - k), (from <= k) & (to > k)));
    if (unit)
        c->at[l][j] = 1;
}

INLINE void corner_put_row(corner *c, bool unit, bool mirrored, real *restrict x, int l)
{
    int size = c->p + c->q;
    real *row = c->at[l];
    unrolled_for (int k = 0; k < CORNER_VECTORS * LANES; k += LANES)
        store(row + k, c->scale[l] * load(row + k));
    if (mirrored)
        unrolled_by_four (int j = l; j < size; j++)
            x[size - 1 - j] = row[c->diagonal[j]];
    else
        unrolled_by_four (int j = l; j < size; j++)
            x[j] = row[c->diagonal[j]];
    if (unit)
        x[mirrored ? size - 1 - l : l] = c->weight[l];
}

/* Clears the last q rows of the corner against the first p, and records the rotations. Fails if
 * they would swap in a zero pivot, or take the rows or their weights out of range. */
INLINE bool corner_clear(corner *restrict c, grid *restrict g, bool unit, bool hold_rising,
                         int vectors)
{
    int q = c->q, p = c->p;
    real least[STREAMED];
    for (int k = 0; k < q; k++)
        least[k] = c->weight[p + k] == 0 ? 0 : unit ? SQUARE_MIN : 1 / MOST_BETA;
    for (int i = 0; i < p; i++) {
        int j = c->diagonal[i];
        real d = unit ? c->weight[i] : c->at[i][j], inverse = 1 / d, beta = 1, shrink = 1;
        if (!likely(d >= (unit ? SQUARE_MIN : SMALLEST))) {
            for (int k = 0; k < q; k++)
                if (c->at[p + k][j] != 0)
                    return false;
            inverse = 0;
        }
        vec r[CORNER_VECTORS];
        unrolled_for (int t = 0; t < vectors; t++)
            r[t] = load(c->at[i] + t * LANES);
        real *us = hold_rising ? &g->gains[0][i][1] : &g->gains[i][0][0];
        real *vs = hold_rising ? us - 1 : us + 1, units = unit ? -1 : -inverse;
        for (int l = p + q - 1, k = 0; l >= p; l--, k += hold_rising ? 2 * HELD : 2) {
            real *x = c->at[l], ratio = x[j] * units, weight = c->weight[l];
            real u = us[k] = weight * x[j] * inverse, v = vs[k] = ratio * shrink, before = beta;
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

/* Whether p rising rows and q sinking ones make a grid. */
INLINE bool fits_grid(index_t p, index_t q)
{
    return fewer(p, q) <= HELD && p + q - fewer(p, q) <= STREAMED;
}

/* Of the p + q columns from a, brings the p whose target is below `cut` before the others, in their
 * own rows. Or it fails, and nothing changes. */
OUTLINE bool separate_by_grid(reordering *s, index_t a, int p, int q, index_t cut)
{
    enum { SIDE = CORNER_VECTORS * LANES > TILE_WIDTH ? CORNER_VECTORS * LANES : TILE_WIDTH };
    corner c;
    grid g;
    ALIGNED real buffer[GRID_ROWS][SIDE];
    real *rows[GRID_ROWS];
    position targets[GRID_ROWS];
    int size = p + q;
    index_t n = s->t.n, b = a + size, rest = s->crossing ? 0 : s->mirrored ? b - n : size;
    bool unit = s->unit, mirrored = s->mirrored, hold_rising = q > HELD || (p <= HELD && p >= q);
    grid_side *rising = hold_rising ? &g.held : &g.streamed;
    grid_side *sinking = hold_rising ? &g.streamed : &g.held;
    c.p = rising->count = p, c.q = sinking->count = q;
    if (s->crossing)
        block_get(s->t, (block){a, size, a, size}, buffer[0], SIDE);
    for (int old = 0, risen = 0; old < size; old++) {
        bool rises = s->target[a + old] < cut;
        int l = rises ? risen : p + old - risen;
        risen += rises;
        rows[old] = s->crossing ? buffer[old] : stretch(s, a + old, a, b);
        *(rises ? rising->from + l : sinking->from + (size - 1 - l)) = rows[old] + rest;
        targets[l] = s->target[a + old];
        c.diagonal[l] = mirrored ? size - 1 - old : old;
        corner_get_row(&c, unit, mirrored, rows[old], l);
    }
    if (!(size <= (CORNER_VECTORS - 1) * LANES
              ? corner_clear(&c, &g, unit, hold_rising, CORNER_VECTORS - 1)
              : corner_clear(&c, &g, unit, hold_rising, CORNER_VECTORS)))
        return false;
    for (int l = 0; l < size; l++) {
        grid_side *side = l < p ? rising : sinking;
        int turn = l < p ? l : size - 1 - l;
        side->to[turn] = rows[l] + rest, side->scale[turn] = c.scale[l];
        s->target[a + l] = targets[l];
        corner_put_row(&c, unit, mirrored, rows[l], l);
    }
    if (!s->crossing) {
        /* The rows that come next are about as far on as the held ones are long. */
        g.ahead = (rows[size - 1] - rows[0]) / (size - 1) * (hold_rising ? HELD : -HELD);
        grid_apply(&g, n - b);
        return true;
    }
    g.ahead = 0;
    block_put(s->t, (block){a, size, a, size}, buffer[0], SIDE);
    for (index_t j = b; j < n; j += SIDE) {
        block part = {a, size, j, fewer(SIDE, n - j)};
        block_get(s->t, part, buffer[0], SIDE);
        grid_apply(&g, part.columns);
        block_put(s->t, part, buffer[0], SIDE);
    }
    return true;
}
