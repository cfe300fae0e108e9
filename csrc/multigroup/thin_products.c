/* The normal equations of a thin group, which never has the tail of a front. Neighbouring rows with
 * the same columns make a clump. Its products go to the node and to the contribution of the call,
 * and those of the finished node are then taken from the contribution. */
#ifndef SQRTFILT_MULTIGROUP_THIN_PRODUCTS_C
#define SQRTFILT_MULTIGROUP_THIN_PRODUCTS_C
#include "assemble.c"
#include "contribution.c"
#include "scatter.c"

enum { THIN_LOCALS = 16 }; /* at most */

typedef struct {
    matrix node;    /* over the columns of the front, with a last row for y */
    real **lines;   /* in the contribution, for each of those columns */
    matrix clump;   /* over [local | y | the listed entries of the rows] */
    real **reached; /* for each of those columns, its line and its place */
    index_t *places;
    real *local; /* the local columns of the node, as a batch */
    real y_squares;
} thin_front;

/* Takes vector `at` of the clump into the errors at that column. The norms are
 * squares meanwhile, and one that underflows stays above zero. */
INLINE void note_vector(front *f, matrix clump, index_t at, lanes own, index_t column)
{
    matrix errors = f->all.errors;
    real *squares = (real *)errors.data + column;
    vec sum = splat(SMALLEST);
    lanes bits = {0};
    unrolled_for (int l = 0; l < SCATTER_DEPTH; l++)
        if (l == 0 || l < clump.rows) {
            vec x = load(matrix_row(clump, l) + at);
            sum = madd(x, x, sum), bits |= (lanes)x;
        }
    store(squares, load(squares) + keep(sum, own & ((vec)bits != 0)));
    if (f->hasty)
        return;
    real *sketch = squares + SF_SKETCH * errors.step,
         *terms = squares + SF_SKETCH_TERMS * errors.step;
    vec mixed = load(sketch), most = load(terms);
    for (index_t l = 0; l < clump.rows; l++) {
        vec term = keep(f->shares[l] * load(matrix_row(clump, l) + at), own);
        mixed += term, most = maxima(most, magnitudes(term));
    }
    store(sketch, mixed), store(terms, maxima(most, magnitudes(mixed)));
}

/* Takes in the local columns and y of the clump, which has that many rows and listed entries. */
INLINE void add_local_products(front *f, thin_front *t, index_t l, int depth, index_t count)
{
    matrix w = t->clump;
    w.rows = depth;
    unrolled_for (int r = 0; r < depth; r++) {
        real y = matrix_row(w, r)[l];
        t->y_squares += y == 0 ? 0 : fused(y, y, SMALLEST);
    }
    for (index_t r = 0; !f->hasty && r < depth; r++) {
        vec sizes = {0};
        for (index_t k = 0; k <= l + count; k += LANES)
            sizes = maxima(sizes, keep(magnitudes(load(matrix_row(w, r) + k)),
                                       span(0, l + 1 + count - k) & (lane_numbers() != l - k)));
        f->shares[r] = sketch_share(&f->report, lane_max(sizes), f->sketched++);
    }
    for (index_t k = 0; k < l; k += LANES) {
        lanes own = lane_numbers() < l - k;
        vec x[SCATTER_DEPTH][TILE_VECTORS];
        unrolled_for (int r = 0; r < depth; r++)
            x[r][0] = keep(load(matrix_row(w, r) + k), own);
        real *sums = t->local + k * (l + 1);
        for (index_t i = 0; i <= l; i++, sums += LANES)
            scatter_line(sums, matrix_row(w, 0) + i, w.step, x, depth, 1, false, (lanes){0});
        note_vector(f, w, k, own, k);
    }
}

/* Takes in the clump, whose `count` listed entries belong to those parameters. */
OUTLINE void add_clump(front *f, thin_front *t, const sf_group *g, const index_t *columns,
                       index_t count)
{
    matrix w = t->clump;
    index_t l = g->locals, head = l + 1, order = f->out.t.n, globals = g->globals;
    /* A parameter that the group does not touch has only zeros, and any place. */
    const index_t *in_group = f->at.places, *targets = f->targets + l;
    real **lines = t->lines + l, **reached = t->reached + head;
    index_t *places = t->places + head;
    for (index_t k = 0; k < count; k++) {
        index_t j = fewer(in_group[columns[k]], globals - 1);
        reached[k] = lines[j], places[k] = targets[j];
    }
    w.rows == 1   ? add_local_products(f, t, l, 1, count)
    : w.rows == 2 ? add_local_products(f, t, l, 2, count)
                  : add_local_products(f, t, l, 3, count);
    destinations d = {t->reached, t->places, 0, head, head + count};
    for (index_t k = 0, size; k < count; k += size) {
        index_t j = fewer(in_group[columns[k]], globals - 1);
        index_t most = fewer(longest_stretch(order), count - k);
        for (size = 1; size < most && places[k + size] == places[k] + size;)
            size++;
        lane_stretch s = stretch_of(head + k, places[k], size, order);
        real *row = matrix_row(t->node, 0) + l + j - places[k];
        for (index_t i = 0; i < head; i++, row += t->node.step)
            t->reached[i] = row;
        scatter(&d, w, s, 1);
        unrolled_for (int v = 0; v < TILE_VECTORS; v++)
            if (v < s.vectors)
                note_vector(f, w, s.at + v * LANES, s.own[v],
                            l + j - places[k] + s.place + v * LANES);
    }
}

/* It leaves zeros to the end of the next vector, if the step is 1. */
INLINE void copy_scaled(real *to, const real *from, index_t step, index_t count, real scale)
{
    index_t k = 0;
    for (; step == 1 && k + LANES <= count; k += LANES)
        store(to + k, scale * load(from + k));
    if (step == 1)
        store(to + k, scale * load_where(from + k, lane_numbers() < count - k));
    else
        for (; k < count; k++)
            to[k] = scale * from[k * step];
}

INLINE bool have_same_columns(listed_row a, listed_row b)
{
    if (a.count != b.count || (a.count > 0 && a.columns[0] != b.columns[0]))
        return false;
    index_t apart = 0;
    for (index_t k = 1; k < a.count; k++)
        apart |= a.columns[k] ^ b.columns[k];
    return apart == 0;
}

static void add_clumps(front *f, thin_front *t, const sf_design *d, const sf_group *g, matrix prior)
{
    enum { AHEAD = PAGE / 4 };
    index_t l = g->locals;
    for (index_t k = 0; k < prior.rows; k += SCATTER_DEPTH) {
        t->clump.rows = fewer(SCATTER_DEPTH, prior.rows - k);
        for (index_t r = 0; r < t->clump.rows; r++)
            copy_scaled(matrix_row(t->clump, r), matrix_row(prior, k + r), 1, l, 1);
        add_clump(f, t, g, NULL, 0);
    }
    for (index_t place = d->bins[g->bin], end = d->bins[g->bin + 1], r = 0; place < end;) {
        index_t number = row_at(d, place++);
        listed_row row = global_row(d, number);
        __builtin_prefetch(row.values + AHEAD), __builtin_prefetch(row.columns + AHEAD);
        __builtin_prefetch(d->local.data + number * d->local.row_step + AHEAD);
        real scale = d->scale ? d->scale[number] : 1, *to = matrix_row(t->clump, r);
        copy_scaled(to, d->local.data + number * d->local.row_step, d->local.column_step, l, scale);
        copy_scaled(to + l + 1, row.values, row.step, row.count, scale);
        to[l] = scale * d->y.data[number * d->y.row_step];
        if (++r < SCATTER_DEPTH && place < end &&
            have_same_columns(row, global_row(d, row_at(d, place))))
            continue;
        t->clump.rows = r, r = 0;
        add_clump(f, t, g, row.columns, row.count);
    }
}

/* Forms the node, and adds the products of the rows to the contribution. No row lists more entries
 * than the group has global parameters. Returns whether the norms of the columns are in range. */
static bool form_thin_node(front *f, thin_front *t, const sf_design *d, const sf_group *g,
                           matrix prior)
{
    index_t n = f->all.t.n, l = g->locals;
    real *space = f->space + LANES, *squares = f->all.errors.data;
    t->node = matrix_from(&space, l + 1, n + LANES);
    t->local = matrix_from(&space, l + 1, l).data;
    t->clump = matrix_from(&space, SCATTER_DEPTH, n + LANES);
    t->lines = matrix_from(&space, 1, n).data, t->reached = matrix_from(&space, 1, n).data;
    t->places = matrix_from(&space, 1, n).data, t->y_squares = 0;
    vector_clear(f->space, (real *)t->clump.data - f->space);
    for (index_t j = l; j < n; j++)
        t->lines[j] = line(f->out.t, f->targets[j]);
    add_clumps(f, t, d, g, prior);

    real *y = matrix_row(t->node, l);
    for (index_t k = 0; k < l; k += LANES)
        for (index_t i = 0; i <= l; i++) {
            real *sums = matrix_row(t->node, i) + k;
            store(sums, load(sums) + load(batch_vector((batch){t->local, l + 1}, i, k)));
        }
    for (index_t i = 0; i < l; i++)
        matrix_row(t->node, i)[n - 1] = y[i];
    y[n - 1] = squares[n - 1] = t->y_squares;
    lanes safe = ~(lanes){0};
    for (index_t k = 0; k < n; k += LANES) {
        vec x = load(squares + k);
        safe &= (x == 0) | ((x >= LEAST_NORM * LEAST_NORM) & (x <= MOST_NORM * MOST_NORM));
    }
    for (index_t i = 0; i < l; i++)
        squares[i] = root(squares[i]);
    return !any_lane(~safe);
}

/* As absorb_errors, from squares that are in range. */
INLINE void scatter_errors(matrix to, matrix from, lane_stretch s, const real *shares,
                           bool sketched)
{
    unrolled_for (int k = 0; k < TILE_VECTORS; k++) {
        real *place = (real *)to.data + s.place + k * LANES;
        vec x[SF_ERROR_VECTORS];
        unrolled_for (int p = 0; p < SF_ERROR_VECTORS; p++, place += to.step) {
            if (k >= s.vectors || (p >= SF_SKETCH && !sketched))
                continue;
            vec old = load(place), own = stretch_vector(matrix_row(from, p), s, k);
            x[p] = p == 0                ? roots(madd(old, old, own))
                   : p < SF_SKETCH_TERMS ? madd(splat(shares[p]), own, old)
                                         : maxima(maxima(own, old), magnitudes(x[SF_SKETCH]));
            store(place, x[p]);
        }
    }
}

/* Takes the products of the finished node from the contribution, and adds the errors to it. */
static void scatter_node(front *f, thin_front *t, const sf_group *g)
{
    index_t n = f->all.t.n, l = g->locals, order = f->out.t.n;
    const index_t *places = f->targets;
    matrix node = t->node;
    real *y = matrix_row(node, node.rows = l), shares[SF_ERROR_VECTORS];
    for (index_t i = 0; i < l; i++) {
        const real *row = matrix_row(node, i);
        vec factor = splat(row[n - 1]);
        for (index_t k = l & -LANES; k < n; k += LANES)
            store(y + k, msub(factor, load(row + k), load(y + k)));
    }
    for (index_t j = l; j < n; j++)
        t->lines[j][order - 1] += y[j];
    error_shares(shares, g->number);
    for (index_t k = l, size; k < n - 1; k += size) {
        size = fewer(longest_stretch(order), n - 1 - k);
        while (places[k + size - 1] != places[k] + size - 1)
            size--;
        lane_stretch s = stretch_of(k, places[k], size, order);
        scatter(&(destinations){t->lines, places, l, k, k + size}, node, s, -1);
        scatter_errors(f->out.errors, f->all.errors, s, shares, !f->hasty);
    }
    scatter_errors(f->out.errors, f->all.errors, stretch_of(n - 1, order - 1, 1, order), shares,
                   !f->hasty);
}
#endif
