/* The fits of a few consecutive rows, side by side in the lanes of a vector. They are a leaf of the
 * tree in windows.c.
 *
 * Their windows share a core, with the factor [R z; 0 e]. Each adds its own stretch of the rows
 * [E y] at the edges. With V = E inv(R), the Kalman form of that update is
 *
 *     (I + V V') u = y - V z,    x = inv(R) (z + V'u).
 *
 * It is as accurate as a new factor while V V' is small, and is refused otherwise. Rows outside a
 * window meet only exact zeros in its lane, so they leave no trace. */
#ifndef SQRTFILT_RECURSIVE_LANE_FITS_C
#define SQRTFILT_RECURSIVE_LANE_FITS_C
#include "../triangle/measure.c"
#include "edge_rows.c"
#include "results.c"
#include "window_factor.c"

/* I + V V' = L D L' over the stretch of each lane. Outside it, 1 / D and the column of L are zero.
 */
typedef struct {
    vec l[EDGES][EDGES], inverse[EDGES];
    vec next; /* what D would be for the row after the stretch */
} lane_factor;

OUTLINE void factor_lanes(lane_factor *h, edges *e, int lane)
{
    vec from = load(e->from + lane), to = load(e->to + lane), scaled[EDGES];
    h->next = splat(1);
    unrolled_for (int i = 0; i < EDGES; i++) {
        if (i >= e->count)
            break;
        vec d = splat(1 + *strip_entry(e->gram, EDGES, i, i));
        unrolled_for (int k = 0; k < i; k++) {
            vec sum = splat(*strip_entry(e->gram, EDGES, i, k));
            unrolled_for (int j = 0; j < k; j++)
                sum = msub(scaled[j], h->l[k][j], sum);
            scaled[k] = sum, h->l[i][k] = sum * h->inverse[k];
            d = msub(sum, h->l[i][k], d);
        }
        h->inverse[i] = keep(1 / d, (from <= i) & (to > i));
        h->next = maxima(keep(d, to == i), h->next);
    }
}

/* v <- inv(L) v. Returns v'inv(D) v. */
INLINE vec forward_lanes(const lane_factor *h, int count, vec v[EDGES])
{
    vec squares = {0};
    unrolled_for (int i = 0; i < EDGES; i++) {
        if (i >= count)
            break;
        unrolled_for (int k = 0; k < i; k++)
            v[i] = msub(h->l[i][k], v[k], v[i]);
        squares = madd(v[i] * h->inverse[i], v[i], squares);
    }
    return squares;
}

/* Each has a row of LEAF numbers for each parameter, or is one such row. */
typedef struct {
    real *x, *std;
    ALIGNED real residual[LEAF], innovation_std[LEAF];
} lane_fits;

/* The strips hold inv(R) [V' z]. Returns whether every x is finite. */
OUTLINE bool solve_lanes(windows *s, const window_factor *f, edges *e, int lane, lane_fits *fits)
{
    index_t n = s->in.p->n;
    lane_factor h;
    vec v[EDGES] = {0}, u[EDGES], total = {0};
    factor_lanes(&h, e, lane);
    store(fits->innovation_std + lane, roots(h.next));
    unrolled_for (int i = 0; i < EDGES; i++)
        if (i < e->count && e->kinds[i] == ACTIVE)
            v[i] = splat(e->y[i] - *strip_entry(e->gram, EDGES, i, EDGES));
    vec squares = forward_lanes(&h, e->count, v) + pivot(f->r, n) * pivot(f->r, n);
    store(fits->residual + lane, roots(squares));
    unrolled_for (int i = 0; i < EDGES; i++)
        u[i] = i < e->count ? v[i] * h.inverse[i] : splat(0);
    if (any_lane(unsafe_squares(squares))) {
        ALIGNED real terms[EDGES + 1][LANES];
        unrolled_for (int i = 0; i < EDGES; i++)
            store(terms[i], i < e->count ? v[i] * roots(h.inverse[i]) : splat(0));
        for (int k = 0; k < LANES; k++) {
            real column[EDGES + 1] = {pivot(f->r, n)};
            for (int i = 0; i < EDGES; i++)
                column[i + 1] = terms[i][k];
            fits->residual[lane + k] = norm(column, EDGES + 1);
        }
    }
    unrolled_for (int i = EDGES - 1; i > 0; i--)
        if (i < e->count)
            unrolled_for (int k = 0; k < i; k++)
                u[k] = msub(h.l[i][k], u[i], u[k]);
    for (index_t j = 0; j < n; j++) {
        vec x[2] = {0};
        unrolled_for (int i = 0; i < EDGES; i++)
            x[i % 2] = madd(splat(*strip_entry(s->strips, n, j, i)), u[i], x[i % 2]);
        store(fits->x + j * LEAF + lane, x[0] = x[0] + x[1] + *strip_entry(s->strips, n, j, EDGES));
        total += 0 * x[0];
    }
    /* For now, std holds how much of each variance the edges take, as a share of s->std squared. */
    for (index_t j = 0; j < n && s->out.std.data; j++) {
        real unit = 1 / s->std[j];
        unrolled_for (int i = 0; i < EDGES; i++)
            v[i] = splat(unit * *strip_entry(s->strips, n, j, i));
        vec share = forward_lanes(&h, e->count, v);
        store(fits->std + j * LEAF + lane, share);
        total += 0 * (share + s->std[j]);
    }
    return !nonzero_lanes(total);
}

/* Whether the std of row a - 1 can stand in for those of the core, which take O(n^3) to find. */
static bool can_carry_deviations(windows *s, const window_factor *f, index_t a, index_t b)
{
    enum { MOST_GROWTH = 8 }; /* of their squared errors */
    const sf_regression *p = s->in.p;
    bool can = s->out.std.data && s->width < LEAF && s->std_row == a - 1 &&
               first_of(p, b - 1) - first_of(p, a - 1) + b - a < EDGES;
    for (index_t j = 0; can && j < p->n; j++)
        can = s->error_growth[j] < MOST_GROWTH;
    return can && f->time >= s->std_time && aged(&s->in, f->time - s->std_time) > FADED;
}

/* Turns the shares into standard deviations, and keeps those of lane `last`. */
static void finish_deviations(windows *s, lane_fits *fits, bool carried, index_t last)
{
    for (index_t j = 0, n = s->in.p->n; j < n; j++) {
        real *std = fits->std + j * LEAF, core = 1 + (carried ? std[LEAF - 1] : 0);
        s->error_growth[j] =
            (s->error_growth[j] + core - 1 + std[last] + 4 / (real)n) / (core - std[last]);
        for (int k = 0; k < LEAF; k += LANES)
            store(std + k, s->std[j] * roots(core - load(std + k)));
        s->std[j] = std[last];
    }
}

INLINE row_counts lane_counts(const row_source *in, const window_factor *f, const edges *e,
                              int lane, index_t t)
{
    row_counts c = counts_at(in, f->counts, t);
    if (!in->forgets && e->all_active)
        return (row_counts){t, c.count + e->to[lane] - e->from[lane], c.zero_design_norm};
    for (int i = (int)e->from[lane]; i < (int)e->to[lane]; i++) {
        real age = aged(in, t - e->times[i]);
        c.count += e->kinds[i] == MISSING ? 0 : times_age(age, age);
        if (e->kinds[i] == ZERO_DESIGN && e->y[i] != 0)
            c.zero_design_norm = length(c.zero_design_norm, age * e->y[i]);
    }
    return c;
}

/* Reports the rows a:b, from the factor of the rows first_of(b - 1):a, and returns 0. Or it
 * refuses, and returns about how many times fewer rows it could take. */
static real fit_leaf(windows *s, const window_factor *f, index_t a, index_t b)
{
    index_t n = s->in.p->n;
    edges e;
    bool carried = can_carry_deviations(s, f, a, b);
    if (first_zero_pivot(leading(f->r, n)) < n)
        return INFINITY;
    if (!read_edges(s, f, a, b, carried, &e))
        return 2;
    if (!whiten_edges(s, f))
        return INFINITY;
    real leverage = edge_products(s->strips, n, &e);
    if (leverage > MOST_LEVERAGE)
        return larger(leverage / MOST_LEVERAGE, 2);
    solve_strips(f, false, s->strips);

    if (s->out.std.data && !carried)
        renew_deviations(s, f);
    for (index_t j = 0; carried && s->in.forgets && j < n; j++)
        s->std[j] /= aged(&s->in, f->time - s->std_time);
    s->std_row = -2, s->std_time = f->time;
    lane_fits fits = {.x = s->in.rows.data, .std = (real *)s->in.rows.data + n * LEAF};
    for (int lane = 0; lane < LEAF; lane += LANES)
        if (!solve_lanes(s, f, &e, lane, &fits))
            return INFINITY;
    if (s->out.std.data)
        finish_deviations(s, &fits, carried, b - a - 1), s->std_row = b - 1;

    for (int k = 0; k < b - a; k++)
        put_fit(s, a + k,
                (solution){f->time, lane_counts(&s->in, f, &e, k, a + k), fits.x + k, fits.std + k,
                           LEAF, fits.residual[k],
                           e.kinds[(int)e.to[k]] == MISSING ? NAN : fits.innovation_std[k]});
    count_work(&s->in, (double)(48 * (n + 32) * (n + 32)));
    return 0;
}
#endif
