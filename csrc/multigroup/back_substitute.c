/* Back-substitution through the nodes of each group. */
#ifndef SQRTFILT_MULTIGROUP_BACK_SUBSTITUTE_C
#define SQRTFILT_MULTIGROUP_BACK_SUBSTITUTE_C
#include "../triangle/matrix.c"
#include "../triangle/measure.c"
#include "chunks.c"
#include "design.c"

/* Node k of a group, of which only the first rows exist: k = g->segments is the local one. */
INLINE triangle node_of(const sf_group *g, index_t k)
{
    index_t n = sf_front_order(g);
    return sf_packed(g->factor + k * sf_node_size(g->size, n),
                     k < g->segments ? n : n - g->size - g->next, true);
}

/* v[:count] <- the solution, given the rest of v, which ends in -1. Copies it to x. */
INLINE void substitute_node(triangle node, index_t count, real *v, real *x, bool *dropped)
{
    for (index_t i = count - 1; i >= 0; i--) {
        const real *row = line(node, i);
        real sum = dot(row + count, v + count, node.n - count);
        for (index_t j = count - 1; j > i; j--)
            sum = fused(row[j], v[j], sum);
        dropped[i] = row[i] == 0;
        x[i] = v[i] = dropped[i] ? 0 : 0 - sum / row[i];
    }
}

typedef struct {
    const sf_group *groups;
    chunking chunks;
    real *x;
    bool *dropped;
    double *log_pivots;
} substitution;

/* Leaves the logarithm of the product of the pivots at the start of its scratch. */
static sf_status substitute_chunk(void *context, index_t item, void *space, sf_poller *poller)
{
    const substitution *s = context;
    const sf_group *end = s->groups + chunk_end(s->chunks, item);
    real *x = s->x;
    const real *filled = NULL;
    pivot_product pivots = {1, {0, 0}};
    for (const sf_group *g = s->groups + item * s->chunks.each; g < end; g++) {
        real *v = space, *local = v + g->size + g->next, *global = local + g->locals;
        if (global != filled || g->columns != g[-1].columns || g->globals != g[-1].globals) {
            for (index_t j = 0; j < g->globals; j++)
                global[j] = x[g->columns[j]];
            global[g->globals] = -1;
            filled = global;
        }
        for (index_t j = 0; j < g->size; j++)
            v[j] = 0;
        for (index_t k = g->segments; k >= 0; k--) {
            bool is_local = k == g->segments;
            index_t size = is_local ? g->locals : g->size;
            index_t first = g->first + (is_local ? 0 : g->locals + k * g->size);
            triangle node = node_of(g, k);
            copy_numbers(v + g->size, v, g->next);
            for (index_t c = 0; c < fewer(size * node.n, PAGE); c += CACHE_LINE_REALS)
                __builtin_prefetch((real *)node.data + PAGE + c);
            substitute_node(node, size, is_local ? local : v, x + first, s->dropped + first);
            multiply_pivots(&pivots, leading(node, size));
            if (interrupted(poller, (double)(size * (node.n + 32) * 16 + 1024)))
                return status(SF_INTERRUPTED, 0, 0);
        }
    }
    *(real *)space = pivots.rest.log + log(pivots.part);
    return success();
}

static sf_status add_log_det(void *context, index_t item, void *space, sf_poller *poller)
{
    (void)item, (void)poller;
    *((substitution *)context)->log_pivots += *(real *)space;
    return success();
}

/* Fills x, which starts with the global parameters, and marks those that are held at zero. Adds the
 * logarithms of the other pivots to *log_pivots. Scratch: one vector of the widest front. */
static sf_status substitute_groups(const sf_group *groups, index_t count, real *x, bool *dropped,
                                   double *log_pivots, void *space, sf_poller *poller)
{
    double products = 0; /* that could be done while the factors come from memory */
    index_t widest = 1;
    for (const sf_group *g = groups; g < groups + count; g++) {
        products += 24 * (double)sf_factor_size(g);
        widest = sf_front_order(g) > widest ? sf_front_order(g) : widest;
    }
    substitution s = {groups, chunks_of(count, products, 0), x, dropped, log_pivots};
    sf_items items = {chunk_count(s.chunks), substitute_chunk, add_log_det, &s, products,
                      widest * REAL_BYTES};
    return sf_for_each(items, space, poller);
}
#endif
