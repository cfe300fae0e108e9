/* Groups with no segments and few rows for their global parameters, such as the points of a bundle
 * adjustment. The tail of their front would cost more than their rows do. So only the node is
 * formed, and the rest goes straight to the contribution of the call: as products, or as the rows
 * that the node's reflectors leave. */
#ifndef SQRTFILT_MULTIGROUP_THIN_GROUPS_C
#define SQRTFILT_MULTIGROUP_THIN_GROUPS_C
#include "thin_products.c"

INLINE index_t rows_in(const sf_design *d, const sf_group *g)
{
    return d->bins[g->bin + 1] - d->bins[g->bin];
}

/* Whether the groups g:end, which touch the same global parameters, are better off this way. */
static bool are_thin(const front *f, const sf_design *d, sf_prior prior, const sf_group *g,
                     const sf_group *end)
{
    if (g->size > 0 || g->locals > THIN_LOCALS || prior.exact || g->globals == 0)
        return false;
    bool orthogonal = f->out.orthogonal;
    bool thin = orthogonal ? g->globals + 1 < f->out.t.n : f->out.t.n >= LANES;
    for (index_t left = 0; thin && g < end; g++) {
        index_t rows = rows_in(d, g), widest = d->row_starts ? 0 : d->global.width;
        for (index_t k = 0; d->row_starts && k < rows; k++) {
            index_t count = global_row(d, row_at(d, d->bins[g->bin] + k)).count;
            widest = count > widest ? count : widest;
        }
        left += rows + prior.rows.rows - g->locals;
        thin = orthogonal ? left <= g->globals && rows + prior.rows.rows <= SF_BATCH
                          : 2 * widest <= g->globals && rows <= 2 * g->globals;
    }
    return thin;
}

/* The rows of a group, and then those of its prior. */
static batch gather_with_prior(front *f, const sf_design *d, const sf_group *g, matrix prior)
{
    index_t count = rows_in(d, g);
    batch w = gather_batch(f, d, d->bins[g->bin], count), all = {w.data, count + prior.rows};
    for (index_t k = padded(f->all.t.n) - LANES; prior.rows > 0 && k >= 0; k -= LANES) {
        for (index_t l = count - 1; l >= 0; l--)
            store(batch_vector(all, l, k), load(batch_vector(w, l, k)));
        for (index_t l = 0; l < prior.rows; l++)
            store(batch_vector(all, count + l, k),
                  load_span(matrix_row(prior, l) + k, 0, prior.columns - k));
    }
    return all;
}

/* Reflects the rows into the node, and queues what is left of them. Returns the norm of its y; or
 * -1, having queued nothing, if a pivot is not admitted. */
static real reflect_thin(front *f, triangle node, index_t count, batch w, pivot_monitor *v)
{
    real *row = f->space, size, residual = 0;
    memset(node.data, 0, (size_t)sf_node_size(count, node.n) * sizeof(real));
    for (index_t j = 0; j < count; j++) {
        reflect_carefully(node, w, j, 1, true, row, &size);
        if (!admits_row(node, j, v))
            return -1;
    }
    for (index_t l = 0; l < w.count; l++) {
        for (index_t k = 0; k < node.n; k += LANES)
            store(row + k, load(batch_vector(w, l, k)));
        queue_row(&f->waiting, row, count, node.n, f->targets, v->norms);
        residual = length(residual, row[node.n - 1]);
    }
    return residual;
}

/* Clears the errors of the front for a node that will have that many roundings. */
INLINE triangle open_thin_node(front *f, const sf_group *g, double roundings, pivot_monitor *v)
{
    v->norms = f->all.errors.data, v->step = f->all.errors.step;
    v->limit = amplification_limit(roundings, f->all.t.n, !f->out.orthogonal);
    clear_errors(f->all.errors, v->step);
    return sf_packed(g->factor, f->all.t.n, true);
}

INLINE sf_status close_thin_node(front *f, triangle node, index_t l, real residual,
                                 double roundings, pivot_monitor *v)
{
    f->report.lost |= f->hasty ? has_doubtful_pivot(node, l, v)
                               : has_lost_pivot(node, l, v, !f->out.orthogonal, residual, roundings,
                                                f->report.heaviest);
    f->report.roundings += roundings;
    return status_after(f->poller, (double)((node.n + 64) * (node.n + 64) * (l + 4)));
}

/* These two eliminate a group for which the front is laid out. This one sets *declined, and adds
 * nothing, if the group needs the tail after all. */
static sf_status thin_by_reflectors(front *f, const sf_design *d, matrix prior, const sf_group *g,
                                    pivot_monitor *v, bool *declined)
{
    const double roundings = 2;
    triangle node = open_thin_node(f, g, roundings, v);
    index_t n = node.n, l = g->locals;
    if (queue_make_room(&f->waiting, rows_in(d, g) + prior.rows, f->poller).code != SF_OK)
        return status(SF_INTERRUPTED, 0, 0);
    batch w = gather_with_prior(f, d, g, prior);
    if (!add_norms(v->norms, w, 0, n))
        return status(SF_OVERFLOW, 0, 0);
    sketch_batch(f, w, 0, n);
    real residual = reflect_thin(f, node, l, w, v);
    if ((*declined = residual < 0))
        return success();
    sf_status result = close_thin_node(f, node, l, residual, roundings, v);
    absorb_errors(f->out.errors, (matrix){v->norms + l, SF_ERROR_VECTORS, n - l, v->step},
                  f->targets + l, g->number);
    return result;
}

static sf_status thin_by_products(front *f, const sf_design *d, matrix prior, const sf_group *g,
                                  pivot_monitor *v)
{
    double roundings = 1 + (double)(rows_in(d, g) + prior.rows) / 4;
    triangle node = open_thin_node(f, g, roundings, v);
    index_t n = node.n, l = g->locals;
    thin_front t;
    if (!form_thin_node(f, &t, d, g, prior))
        return status(SF_OVERFLOW, 0, 0);
    triangle formed = sf_dense(t.node.data, padded(n), t.node.step, true);
    for (index_t i = 0; i < l; i++)
        eliminate_row(formed, (batch){f->nodes, l}, i, i, v);
    for (index_t i = 0; i < l; i++)
        for (index_t k = i; k < n; k += LANES) {
            __builtin_prefetch(line(node, i) + k + PAGE, 1);
            store_span(line(node, i) + k, 0, n - k, load(line(formed, i) + k));
        }
    sf_status result = close_thin_node(f, node, l, 0, roundings, v);
    scatter_node(f, &t, g);
    return result;
}
#endif
