/* Eliminating groups: each segment in turn, and then the local parameters. What a group says of the
 * global parameters gathers in the tail of the front, and stays there while the next group touches
 * the same ones. */
#ifndef SQRTFILT_MULTIGROUP_GROUPS_C
#define SQRTFILT_MULTIGROUP_GROUPS_C
#include "../triangle/matrix.c"
#include "../conditioning/pivot_monitor.c"
#include "assemble.c"
#include "contribution.c"
#include "design.c"
#include "small_groups.c"
#include "thin_groups.c"

/* Lays out the front for the group. `places` has room for every global parameter, and parameter j
 * is column slots[j] of the contribution. */
static void front_lay_out(front *f, const sf_design *d, const sf_group *g, const index_t *slots,
                          index_t *places)
{
    index_t n = sf_front_order(g), local = g->size + g->next;
    f->all.t = sf_packed(f->all.t.data, n, true);
    f->all.errors.step = padded(n) + LANES;
    f->at = (front_layout){
        g->size, local,  local + g->locals,
        n - 1,   places, !d->row_starts && d->columns_step == 0 && g->globals == d->global.width};
    index_t *targets = f->targets + f->at.global;
    for (index_t j = 0, count = g->globals; j < count; j++) {
        index_t column = g->columns[j];
        places[column] = j, targets[j] = slots[column];
    }
    for (index_t j = 0; f->at.direct && j < g->globals; j++)
        f->at.direct = d->columns[j] == g->columns[j];
    f->targets[n - 1] = f->out.t.n - 1;
}

/* Adds the tail to the contribution of the call. */
static sf_status front_close(front *f, index_t seed)
{
    sf_contribution tail = {trailing(f->all.t, f->at.global), f->all.errors, f->out.orthogonal};
    tail.errors.data = (real *)tail.errors.data + f->at.global;
    if (!tail.orthogonal && !norms_in_range(tail.errors.data, tail.t.n))
        return status(SF_OVERFLOW, 0, 0);
    return absorb_queued(f->out, tail, f->targets + f->at.global, seed, &f->waiting, f->poller);
}

/* Eliminates the `count` parameters from column `at` into *node, and moves that on. The `next`
 * after them take their place, and the front is left with zeros where those were. */
static sf_status front_step(front *f, index_t at, index_t count, index_t next, double roundings,
                            pivot_monitor *v, real **node)
{
    triangle t = trailing(f->all.t, at);
    size_t size = (size_t)sf_node_size(count, t.n);
    v->norms = (real *)f->all.errors.data + at, v->step = f->all.errors.step;
    v->limit = amplification_limit(roundings, t.n, !f->all.orthogonal);
    sf_contribution tail = {t, {v->norms, SF_ERROR_VECTORS, t.n, v->step}, f->all.orthogonal};
    for (index_t i = 0; f->ties.data && i < count; i++)
        if (pivot(f->ties, i) != 0)
            substitute_tie(tail, f->ties, i, f->space);
    if (!f->all.orthogonal && !norms_in_range(v->norms, count))
        return status(SF_OVERFLOW, 0, 0);
    sf_status result = finish_node(t, count, f->all.orthogonal, v, f->space, f->poller);
    f->report.lost |= f->hasty ? has_doubtful_pivot(t, count, v)
                               : has_lost_pivot(t, count, v, !f->all.orthogonal, pivot(t, t.n - 1),
                                                roundings, f->report.heaviest);
    memcpy(*node, t.data, size * sizeof(real));
    memset(t.data, 0, size * sizeof(real));
    if (f->ties.data)
        f->report.ties += settle_ties(f->ties, count, sf_packed(*node, t.n, true));
    *node += size;
    for (index_t i = 0; i < next; i++) {
        real *from = line(t, count + i), *to = line(t, i);
        copy_numbers(to + i, from + count + i, next - i);
        copy_numbers(to + count + next, from + count + next, t.n - count - next);
        memset(from + count + i, 0, (size_t)(t.n - count - i) * sizeof(real));
    }
    for (real *x = v->norms; x < v->norms + SF_ERROR_VECTORS * v->step; x += v->step)
        for (index_t j = 0; j < count + next; j++)
            x[j] = j < next ? x[count + j] : 0;
    return result.code == SF_OK ? status_after(f->poller, (double)(64 * size + 4096)) : result;
}

static sf_status eliminate_group(front *f, const sf_design *d, sf_priors priors, const sf_group *g,
                                 pivot_monitor *v)
{
    const index_t *bins = d->bins + g->bin;
    bool sparse = sparse_is_faster(f, d, bins[0], bins[bins_of(g)]);
    real *node = g->factor;
    double start = f->report.roundings, before_previous = start;
    sf_prior local = prior_at(priors.local, g->number);
    sf_status result = assemble_prior(f, local, f->at.local);
    if (f->ties.data)
        f->ties = no_ties(f->ties.data, g->size + g->next);
    for (index_t k = 0; k < bins_of(g) && result.code == SF_OK; k++) {
        double before = f->report.roundings;
        result = (sparse ? assemble_sparse : assemble_dense)(f, d, bins[k], bins[k + 1]);
        if (result.code == SF_OK && g->segments > 0) {
            sf_prior own = prior_at(k + 1 < g->segments ? priors.inner : priors.last, g->bin + k);
            result = assemble_prior(f, own, 0);
            add_ties(f->ties, own, f->space);
        }
        if (result.code == SF_OK && g->segments > 0)
            result =
                front_step(f, 0, g->size, g->next, f->report.roundings - before_previous, v, &node);
        before_previous = before;
    }
    if (f->ties.data)
        add_ties(f->ties = no_ties(f->ties.data, g->locals), local, f->space);
    if (result.code == SF_OK && g->locals > 0)
        result = front_step(f, f->at.local, g->locals, 0, f->report.roundings - start, v, &node);
    return result;
}

/* Eliminates the groups g:end, which touch the same global parameters. */
static sf_status eliminate_alike(front *f, const sf_design *d, sf_priors priors, const sf_group *g,
                                 const sf_group *end, pivot_monitor *v)
{
    sf_status result = success();
    for (bool declined = !are_thin(f, d, priors.local, g, end); !declined; g += !declined) {
        matrix prior = prior_at(priors.local, g->number).rows;
        result = f->out.orthogonal ? thin_by_reflectors(f, d, prior, g, v, &declined)
                                   : thin_by_products(f, d, prior, g, v);
        note_worst(f, v, g);
        if (result.code != SF_OK || (!declined && g + 1 == end))
            return result;
    }
    memset(f->all.t.data, 0, (size_t)sf_node_size(f->all.t.n, f->all.t.n) * sizeof(real));
    vector_clear(f->all.errors.data, SF_ERROR_VECTORS * f->all.errors.step);
    bool runs = !f->out.orthogonal && !priors.local.each && !priors.local.exact;
    while (g < end && result.code == SF_OK) {
        const index_t *bins = d->bins + g->bin;
        index_t run = runs ? run_length(g, end - g, bins) : 0;
        if (run > 1 && !sparse_is_faster(f, d, bins[0], bins[run])) {
            result = eliminate_run(f, d, priors.local, g, run, bins, v);
            g += run;
        } else {
            result = eliminate_group(f, d, priors, g, v);
            note_worst(f, v, g++);
        }
    }
    return result.code == SF_OK ? front_close(f, end[-1].number) : result;
}

/* Fills the factors of the groups g:end, and puts what they leave in `out`, which is zero. Global
 * parameter j is its column slots[j]. `places` is scratch for an integer for each of those. */
static sf_status eliminate_range(const sf_design *d, sf_priors priors, const sf_group *g,
                                 const sf_group *end, index_t widest, sf_contribution out,
                                 const index_t *slots, index_t *places, bool stiff,
                                 sf_report *report, real *space, sf_poller *poller)
{
    real *rest = space + LANES; /* a stretch may start before the errors */
    store(space, splat(0));
    front f = {.all.orthogonal = out.orthogonal,
               .stiff = stiff,
               .hasty = d->hasty,
               .report.lightest = INFINITY,
               .poller = poller,
               .sketched = d->bins[g->bin],
               .out = out};
    f.all.errors = matrix_from(&rest, SF_ERROR_VECTORS, widest + LANES);
    f.all.t.data = matrix_from(&rest, 1, sf_node_size(widest, widest)).data;
    f.sparse.values = matrix_from(&rest, 1, widest + 1).data;
    f.sparse.columns = matrix_from(&rest, 1, widest + 1).data;
    f.targets = matrix_from(&rest, 1, widest).data;
    if (sf_ties_space(priors) > 0)
        f.ties.data = matrix_from(&rest, 1, sf_ties_space(priors) - SF_WIDEST_VECTOR).data;
    f.waiting = queue_for(out.t, true, rest);
    f.nodes = rest; /* only a factor uses the queue */
    f.space = out.orthogonal ? f.waiting.space : rest + SF_BATCH * padded(widest);

    pivot_monitor v = {0};
    sf_status result = success();
    for (const sf_group *next = g; g < end && result.code == SF_OK; g = next) {
        while (next < end && next->columns == g->columns && next->globals == g->globals)
            next++;
        front_lay_out(&f, d, g, slots, places);
        result = eliminate_alike(&f, d, priors, g, next, &v);
    }
    *report = f.report;
    return result.code == SF_OK && out.orthogonal ? queue_close(&f.waiting, poller) : result;
}
#endif
