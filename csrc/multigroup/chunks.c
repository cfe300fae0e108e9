/* Cutting the groups into chunks for threads, and eliminating those. The cuts follow from the data
 * alone, and the chunks' sums are added in order, so the number of threads changes nothing. */
#ifndef SQRTFILT_MULTIGROUP_CHUNKS_C
#define SQRTFILT_MULTIGROUP_CHUNKS_C
#include "../triangle/matrix.c"
#include "contribution.c"
#include "design.c"
#include "groups.c"

typedef struct {
    index_t count, each; /* things in all, and in a chunk */
} chunking;

/* Chunks of about `least` products or more. */
static chunking chunks_of(index_t count, double products, double least)
{
    double chunks = fmin(fmax(floor(products / fmax(least, SF_THREAD_PRODUCTS)), 1),
                         (double)count + (count == 0));
    return (chunking){count, (index_t)ceil((double)count / chunks) + (count == 0)};
}

INLINE index_t chunk_count(chunking c)
{
    return (c.count + c.each - 1) / c.each;
}

INLINE index_t chunk_end(chunking c, index_t item)
{
    return fewer((item + 1) * c.each, c.count);
}

typedef struct {
    const sf_design *d;
    sf_priors priors;
    const sf_group *groups;
    chunking chunks;
    sf_contribution out;
    const index_t *slots;
    index_t n_global, widest;
    bool stiff;
    sf_report *report;
} elimination;

/* What a chunk leaves at the start of its scratch. The first chunk has no contribution of its own.
 */
typedef struct {
    sf_contribution contribution;
    sf_report report;
    index_t *places;
    real *rest;
} chunk_result;

static sf_status eliminate_chunk(void *context, index_t item, void *space, sf_poller *poller)
{
    const elimination *e = context;
    chunk_result *c = space;
    index_t n = e->out.t.n;
    c->rest = aligned(c + 1), c->contribution = e->out;
    c->places = matrix_from(&c->rest, 1, e->n_global + 1).data;
    memset(c->places, 0, (size_t)e->n_global * sizeof(index_t));
    if (item > 0) {
        real *start = c->rest;
        c->contribution.errors = matrix_from(&c->rest, SF_ERROR_VECTORS, n + LANES);
        c->contribution.t.data = matrix_from(&c->rest, 1, sf_node_size(n, n)).data;
        vector_clear(start, c->rest - start);
    }
    return eliminate_range(e->d, e->priors, e->groups + item * e->chunks.each,
                           e->groups + chunk_end(e->chunks, item), e->widest, c->contribution,
                           e->slots, c->places, e->stiff, &c->report, c->rest, poller);
}

static sf_status add_chunk(void *context, index_t item, void *space, sf_poller *poller)
{
    const elimination *e = context;
    const chunk_result *c = space;
    e->report->roundings += c->report.roundings + (item > 0);
    if (c->report.worst > e->report->worst)
        e->report->worst = c->report.worst, e->report->worst_group = c->report.worst_group;
    e->report->lost |= c->report.lost, e->report->ties += c->report.ties;
    e->report->lightest = fmin(e->report->lightest, c->report.lightest);
    e->report->heaviest = fmax(e->report->heaviest, c->report.heaviest);
    if (item == 0)
        return success();
    for (index_t j = 0; j < e->out.t.n; j++)
        c->places[j] = j;
    return absorb(e->out, c->contribution, c->places, CHUNK_SEED + item, c->rest, poller);
}

/* Fills the factor of each group, and puts what they leave in `out`, which is zero, by its method.
 * The groups have blocks of the same sizes. slots[j] is the column in `out` of global parameter j.
 * For normal equations the slots increase, and the groups are in the order of their bins. A
 * dependent parameter gets a zero row.
 *
 * SF_OVERFLOW means that an entry is not finite, or that the method cannot hold a column's norm.
 * `space` holds sf_front_space and sf_ties_space numbers. */
static sf_status eliminate_groups(const sf_design *d, sf_priors priors, const sf_group *groups,
                                  index_t count, sf_contribution out, const index_t *slots,
                                  index_t n_global, bool stiff, sf_report *report, void *space,
                                  sf_poller *poller)
{
    elimination e = {d, priors, groups, {0}, out, slots, n_global, 0, stiff, report};
    double products = 0, n = (double)out.t.n;
    for (const sf_group *g = groups; g < groups + count; g++) {
        index_t order = sf_front_order(g), rows = d->bins[g->bin + bins_of(g)] - d->bins[g->bin];
        e.widest = order > e.widest ? order : e.widest;
        index_t listed = order - g->globals + d->global.width; /* in a row that is not compressed */
        double front = (double)(order + 32),
               row = out.orthogonal || d->row_starts ? front : fmin(front, (double)(listed + 32));
        products += (double)rows * row * row / 2;
        products += (double)(g->locals + g->segments * (g->size + 4) + 8) * front * front / 2;
    }
    /* A chunk should be several times the work of adding its contribution, as counted here. */
    double joining =
        n > SF_CHUNKED_ORDER ? INFINITY : n * n * (out.orthogonal ? 8 * n + 4000 : 400);
    e.chunks = chunks_of(count, products, fmax(joining, products / SF_MOST_THREADS));
    *report = (sf_report){.lightest = INFINITY};
    index_t bytes =
        REAL_BYTES * (sf_front_space(e.widest, out.t.n, n_global) + sf_ties_space(priors));
    sf_items items = {chunk_count(e.chunks), eliminate_chunk, add_chunk, &e, products, bytes};
    return sf_for_each(items, space, poller);
}
#endif
