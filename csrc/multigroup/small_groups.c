/* Normal equations of small groups with no segments, several at a time. Such a group has too few
 * rows to pay for a pass over the tail of the front. So only its node is formed by itself, and the
 * tail takes the rows of a whole run at once, and then their nodes. */
#ifndef SQRTFILT_MULTIGROUP_SMALL_GROUPS_C
#define SQRTFILT_MULTIGROUP_SMALL_GROUPS_C
#include "../triangle/gram.c"
#include "../triangle/matrix.c"
#include "../conditioning/pivot_monitor.c"
#include "assemble.c"
#include "contribution.c"
#include "eliminate.c"

enum { NODE_ROWS = LANES < 4 ? LANES : 4 }; /* that are formed at once */

/* How many of the `most` like groups from g make a run, and fit in a batch. */
static index_t run_length(const sf_group *g, index_t most, const index_t *bins)
{
    index_t count = 0;
    while (count < most && g->locals > 0 && (count + 1) * g->locals <= SF_BATCH && g->size == 0 &&
           bins[count + 1] - bins[0] <= SF_BATCH)
        count++;
    return count;
}

INLINE void form_strips(triangle node, index_t count, triangle a, batch w, index_t from, index_t to,
                        index_t i, index_t k, int strips)
{
    const real *factors = batch_entry(w, 0, i), *x = batch_vector(w, 0, k);
    vec sums[NODE_ROWS][2] = {0};
    for (index_t l = from * LANES; l < to * LANES; l += LANES)
        unrolled_for (int p = 0; p < NODE_ROWS; p++)
            unrolled_for (int s = 0; s < strips; s++)
                sums[p][s] =
                    madd(splat(factors[l + p]), load(x + s * LANES * w.count + l), sums[p][s]);
    unrolled_for (int p = 0; p < NODE_ROWS; p++)
        unrolled_for (int s = 0; s < strips; s++) {
            index_t j = k + s * LANES;
            if (i + p >= count)
                continue;
            __builtin_prefetch(line(node, i + p) + j + 2 * PAGE, 1);
            store_span(line(node, i + p) + j, i + p - j, a.n - j,
                       sums[p][s] + load_span(line(a, i + p) + j, i + p - j, a.n - j));
        }
}

/* The first `count` rows of `node` <- those of A + W[from:to]'W[from:to]. */
INLINE void form_node(triangle node, index_t count, triangle a, batch w, index_t from, index_t to)
{
    for (index_t i = 0; i < count; i += NODE_ROWS) {
        index_t k = i - i % LANES;
        for (; k + LANES < a.n; k += 2 * LANES)
            form_strips(node, count, a, w, from, to, i, k, 2);
        if (k < a.n)
            form_strips(node, count, a, w, from, to, i, k, 1);
    }
}

/* Starts to monitor the columns of that node. Returns whether their squares were in range. */
INLINE bool monitor_node(pivot_monitor *v, triangle node, index_t count, batch w, index_t from,
                         index_t to)
{
    for (index_t j = 0; j < count; j++) {
        v->norms[j] = root(pivot(node, j));
        for (index_t l = from; v->norms[j] == 0 && l < to; l++)
            if (*batch_entry(w, l, j) != 0)
                return false;
    }
    return norms_in_range(v->norms, count);
}

/* Adds a row over the first `count` columns to the sketch. */
INLINE void sketch_row(front *f, const real *row, index_t count)
{
    real *sketch = matrix_row(f->all.errors, SF_SKETCH), size = 0;
    real *terms = matrix_row(f->all.errors, SF_SKETCH_TERMS);
    for (index_t j = 0; j < count; j++)
        size = larger(magnitude(row[j]), size);
    real share = sketch_share(&f->report, size, f->sketched++);
    for (index_t j = 0; j < count; j++)
        sketch[j] += share * row[j], terms[j] = larger(terms[j], magnitude(sketch[j]));
}

/* Eliminates a run of `count` groups from g. */
static sf_status eliminate_run(front *f, const sf_design *d, sf_prior given, const sf_group *g,
                               index_t count, const index_t *bins, pivot_monitor *v)
{
    triangle t = f->all.t;
    index_t l = g->locals;
    matrix prior = given.rows;
    sf_status result = assemble_prior(f, given, 0);
    batch w = gather_batch(f, d, bins[0], bins[count] - bins[0]);
    if (result.code == SF_OK)
        result = assemble_batch(f, w, l, t.n, false);
    v->norms = f->all.errors.data, v->step = f->all.errors.step;
    v->limit = amplification_limit(1 + (prior.rows > 0), t.n, true);
    for (index_t k = 0; k < count; k++)
        form_node(sf_packed(g[k].factor, t.n, true), l, t, w, bins[k] - bins[0],
                  bins[k + 1] - bins[0]);

    batch nodes = {f->nodes, count * l};
    for (index_t k = 0; k < count && result.code == SF_OK; k++) {
        triangle node = sf_packed(g[k].factor, t.n, true);
        if (!monitor_node(v, node, l, w, bins[k] - bins[0], bins[k + 1] - bins[0]))
            return status(SF_OVERFLOW, 0, 0);
        for (index_t i = 0; i < l; i++)
            eliminate_row(node, (batch){nodes.data + k * l * LANES, nodes.count}, i, i, v);
        if (f->hasty) {
            f->report.lost |= has_doubtful_pivot(node, l, v);
        } else {
            for (index_t i = 0; k > 0 && i < prior.rows; i++)
                sketch_row(f, matrix_row(prior, i), l);
            sketch_rows(f->all.errors, w, f->shares, bins[k] - bins[0], bins[k + 1] - bins[0], 0,
                        l);
            f->report.lost |=
                has_lost_pivot(node, l, v, true, 0, 1 + (prior.rows > 0), f->report.heaviest);
        }
        clear_errors(f->all.errors, l);
        note_worst(f, v, g + k);
    }
    if (result.code == SF_OK)
        gram(t, nodes, -1, l, &f->ahead);
    memset(t.data, 0, (size_t)sf_node_size(l, t.n) * sizeof(real));
    f->report.roundings += (double)(count - 1);
    return result;
}
#endif
