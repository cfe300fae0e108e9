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
    real gains[STREAMED][HELD][2]; /* what the streamed row takes of the held one; and the reverse */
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
        grid_tile(g, g->held.count, j, GRID_VECTORS, LANES);
    for (; j < count; j += LANES)
        grid_tile(g, g->held.count, j, 1, count - j);
}

/* The diagonal block of the rows that meet, with its columns in their new order. */
typedef struct {
    ALIGNED real at[GRID_ROWS][CORNER_VECTORS * LANES];
    real weight[GRID_ROWS], scale[GRID_ROWS];
} corner;

/* Row l of the corner, which starts at M[a, a], becomes row `to`. */
INLINE void corner_get_row(corner *c, const reordering *s, index_t a, int q, int p, int l, int to)
{
    const real *first = cell(s, a + l, a + l);
    real *row = c->at[to];
    index_t step = s->mirrored ? -1 : 1;
    vector_clear(row, CORNER_VECTORS * LANES);
    c->weight[to] = s->unit ? *first : 1;
    row[to] = s->unit ? 1 : *first;
    for (int j = l + 1; j < q + p && c->weight[to] != 0; j++)
        row[j < q ? j + p : j - q] = s->crossing ? line(s->t, a + j)[a + l] : first[(j - l) * step];
}

INLINE void corner_put_row(const corner *c, const reordering *s, index_t a, int size, int l)
{
    real *first = cell(s, a + l, a + l);
    index_t step = s->mirrored ? -1 : 1;
    *first = s->unit ? c->weight[l] : c->scale[l] * c->at[l][l];
    for (int j = l + 1; j < size; j++)
        *(s->crossing ? line(s->t, a + j) + a + l : first + (j - l) * step) =
            c->scale[l] * c->at[l][j];
}

/* Clears the last q rows of the corner against the first p, and records the rotations. Fails if
 * they would swap in a zero pivot, or take the rows or their weights out of range. */
INLINE bool corner_clear(corner *c, grid *g, bool unit, int q, int p, bool hold_pivots)
{
    real least[STREAMED];
    for (int k = 0; k < q; k++)
        least[k] = c->weight[p + k] == 0 ? 0 : unit ? SQUARE_MIN : 1 / MOST_BETA;
    for (int i = 0; i < p; i++) {
        real d = unit ? c->weight[i] : c->at[i][i], inverse = 1 / d, beta = 1, shrink = 1;
        if (!likely(d >= (unit ? SQUARE_MIN : SMALLEST))) {
            for (int k = 0; k < q; k++)
                if (c->at[p + k][i] != 0)
                    return false;
            inverse = 0;
        }
        vec r[CORNER_VECTORS];
        unrolled_for (int t = 0; t < CORNER_VECTORS; t++)
            r[t] = load(c->at[i] + t * LANES);
        for (int k = 0; k < q; k++) {
            real *x = c->at[p + q - 1 - k], *weight = &c->weight[p + q - 1 - k];
            real u = *weight * x[i] * inverse, ratio = unit ? x[i] : x[i] * inverse;
            real v = -ratio * shrink, before = beta;
            beta = fused(u, ratio, beta);
            shrink = 1 / beta;
            *weight *= before * shrink;
            real *gains = hold_pivots ? g->gains[k][i] : g->gains[i][k];
            gains[hold_pivots] = u, gains[!hold_pivots] = v;
            unrolled_for (int t = 0; t < CORNER_VECTORS; t++) {
                vec old = load(x + t * LANES);
                store(x + t * LANES, madd(splat(v), r[t], old));
                r[t] = madd(splat(u), old, r[t]);
            }
        }
        if (!likely(beta <= MOST_BETA))
            return false;
        unrolled_for (int t = 0; t < CORNER_VECTORS; t++)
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

/* The q columns from a change places with the next p, in their own rows; or nothing changes, and
 * it fails. One count is at most HELD, and the other at most STREAMED. */
OUTLINE bool swap_blocks(reordering *s, index_t a, int q, int p)
{
    corner c;
    grid g;
    ALIGNED real buffer[GRID_ROWS][TILE_WIDTH];
    position targets[GRID_ROWS];
    int size = q + p;
    index_t n = s->t.n, b = a + size;
    bool hold_pivots = q > HELD || (p <= HELD && p >= q);
    for (int l = 0; l < size; l++)
        corner_get_row(&c, s, a, q, p, l, l < q ? l + p : l - q);
    if (!corner_clear(&c, &g, s->unit, q, p, hold_pivots))
        return false;

    grid_side *rising = hold_pivots ? &g.held : &g.streamed;
    grid_side *sinking = hold_pivots ? &g.streamed : &g.held;
    rising->count = p, sinking->count = q;
    memcpy(targets, s->target + a, (size_t)size * sizeof(position));
    for (int l = 0; l < size; l++) {
        grid_side *side = l < p ? rising : sinking;
        int turn = l < p ? l : size - 1 - l, old = l < p ? l + q : l - p;
        side->from[turn] = s->crossing ? buffer[old] : stretch(s, a + old, b, n);
        side->to[turn] = s->crossing ? buffer[l] : stretch(s, a + l, b, n);
        side->scale[turn] = c.scale[l];
        s->target[a + l] = targets[old];
        corner_put_row(&c, s, a, size, l);
    }
    if (!s->crossing)
        grid_apply(&g, n - b);
    for (index_t j = b; s->crossing && j < n; j += TILE_WIDTH) {
        block part = {a, size, j, fewer(TILE_WIDTH, n - j)};
        block_get(s->t, part, buffer[0], TILE_WIDTH);
        grid_apply(&g, part.columns);
        block_put(s->t, part, buffer[0], TILE_WIDTH);
    }
    return true;
}
