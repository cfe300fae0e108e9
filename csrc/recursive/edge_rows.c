/* The rows that a few consecutive windows add to their common core, for lane_fits.c. */
#ifndef SQRTFILT_RECURSIVE_EDGE_ROWS_C
#define SQRTFILT_RECURSIVE_EDGE_ROWS_C
#include "../triangle/measure.c"
#include "../triangle/strip.c"
#include "../conditioning/rank.c"
#include "results.c"
#include "window_factor.c"

enum {
    LEAF = 8,         /* windows that are fitted together */
    EDGES = 2 * LEAF, /* each window adds a row at either end */
    LEAF_PROBES = 8,
    LEAF_COLUMNS = EDGES + LEAF_PROBES, /* then probes of the rank, and later z */
    MOST_LEVERAGE = 16,                 /* a bound on the norm of V V' */
};

/* Entry (i, c) of a matrix of that many rows, which is stored as strips. */
INLINE real *strip_entry(real *strips, index_t rows, index_t i, index_t c)
{
    return strips + (c / TILE_WIDTH * rows + i) * TILE_WIDTH + c % TILE_WIDTH;
}

typedef struct {
    int count;
    bool all_active;
    index_t times[EDGES];
    row_kind kinds[EDGES];
    real y[EDGES]; /* in the scale of the core; for a row with a = 0, in its own */
    ALIGNED real from[LEAF], to[LEAF]; /* the stretch of each lane; edge `to` is its next row */
    ALIGNED real gram[LEAF_COLUMNS * EDGES]; /* V [V' z], as strips */
} edges;

/* Lists the edges for the rows a:b, and puts E' in the strips. A leaf that is not full also has row
 * a - 1, in its last lane, if `previous`. Fails if the edges are too many, or too heavy. */
static bool read_edges(windows *s, const window_factor *f, index_t a, index_t b, bool previous,
                       edges *e)
{
    const sf_regression *p = s->in.p;
    index_t n = p->n, oldest = first_of(p, a - previous), left = first_of(p, b - 1) - oldest;
    if (left + b - a + 1 > EDGES)
        return false;
    e->count = (int)(left + b - a + 1);
    for (index_t k = 0; k < LEAF; k++) {
        index_t t = k < b - a ? a + k : a - previous;
        e->from[k] = (real)(first_of(p, t) - oldest), e->to[k] = (real)(left + t + 1 - a);
    }
    vector_clear(s->strips, n * LEAF_COLUMNS);
    real *w = s->in.rows.data;
    e->all_active = true;
    for (int k = 0; k < e->count; k++) {
        index_t t = e->times[k] = k < left ? oldest + k : a + k - left;
        e->kinds[k] = t < p->count ? fetch_row(&s->in, t, w) : MISSING;
        e->y[k] = e->kinds[k] == ZERO_DESIGN ? w[n] : 0;
        e->all_active &= e->kinds[k] == ACTIVE;
        if (e->kinds[k] != ACTIVE)
            continue;
        real scale = !s->in.forgets ? 1
                     : t > f->time  ? 1 / aged(&s->in, t - f->time)
                                    : aged(&s->in, f->time - t);
        if (scale < FADED && scale * vector_abs_sum(w, n + 1) < FADED)
            continue;
        real *column = strip_entry(s->strips, n, 0, k);
        unrolled_by_four (index_t j = 0; j < n; j++)
            column[j * TILE_WIDTH] = scale * w[j];
        e->y[k] = scale * w[n];
    }
    return true;
}

INLINE void solve_strips(const window_factor *f, bool transpose, real *strips)
{
    index_t n = f->r.n - 1;
    for (int c = 0; c < LEAF_COLUMNS; c += TILE_WIDTH)
        strip_substitute(leading(f->r, n), transpose, strips + c * n);
}

/* Leaves [V' z] in the strips. Returns whether the core, and so each window, is far from singular.
 */
static bool whiten_edges(windows *s, const window_factor *f)
{
    index_t n = s->in.p->n;
    real *g = aligned(s->in.work), noise = noise_level(history_of(s, f).roundings, n + 1);
    column_norms(leading(f->r, n), g, g + padded(n));
    for (index_t j = 0; j < n; j++)
        unrolled_for (int c = 0; c < LEAF_PROBES; c += LANES)
            store(strip_entry(s->strips, n, j, EDGES + c),
                  larger(g[j], SMALLEST / HALF_DIGITS) * noise *
                      load(s->probes + LEAF_PROBES * j + c));
    solve_strips(f, true, s->strips);
    vec squares = {0};
    for (index_t j = 0; j < n; j++)
        unrolled_for (int c = EDGES; c < LEAF_COLUMNS; c += LANES) {
            real *place = strip_entry(s->strips, n, j, c);
            squares = madd(load(place), load(place), squares);
            store(place, keep(splat(line(f->r, j)[n]), span(0, c == EDGES)));
        }
    s->near_singular |= !(root(lane_sum(squares)) < noise * NEAR_SINGULAR);
    return lane_sum(squares) * PROBE_MARGIN * PROBE_MARGIN < 1;
}

/* Fills e->gram, and returns the largest row sum of V V'. */
static real edge_products(real *strips, index_t n, edges *e)
{
    vector_clear(e->gram, LEAF_COLUMNS * EDGES);
    for (int i = 0; i < e->count; i += TILE_WIDTH)
        for (int j = 0; j <= EDGES; j += TILE_WIDTH)
            strip_product(strip_entry(e->gram, EDGES, i, j), fewer(TILE_WIDTH, e->count - i), 1,
                          strips + i * n, strips + j * n, n);
    real most = 0;
    unrolled_for (int c = 0; c < EDGES; c += LANES) {
        vec sums = {0};
        for (int i = 0; i < e->count; i++)
            sums += magnitudes(load(strip_entry(e->gram, EDGES, i, c)));
        unrolled_for (int k = 0; k < LANES; k++)
            most = sums[k] == sums[k] ? larger(sums[k], most) : INFINITY;
    }
    return most;
}
#endif
