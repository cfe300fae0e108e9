/* Back-substitution through the nodes of each group. */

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
        x[i] = v[i] = dropped[i] ? 0 : (0 - sum) / row[i];
    }
}

/* Fills x, which starts with the global parameters, and marks those that are held at zero. Adds the
 * logarithms of the other pivots to *log_volume. Scratch: one vector of the widest front. */
static sf_status substitute_groups(const sf_group *groups, index_t count, real *x, bool *dropped,
                                   double *log_volume, void *space, sf_pulse *pulse)
{
    const real *filled = NULL;
    pivot_product pivots = {1, {0, 0}};
    for (const sf_group *g = groups; g < groups + count; g++) {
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
            for (index_t ahead = 0; ahead < fewer(size * node.n, 128); ahead += 8)
                __builtin_prefetch((real *)node.data + 512 + ahead);
            substitute_node(node, size, is_local ? local : v, x + first, dropped + first);
            multiply_pivots(&pivots, leading(node, size));
            if (interrupted(pulse, (double)(size * (node.n + 32) * 16 + 1024)))
                return status(SF_INTERRUPTED, 0, 0);
        }
    }
    *log_volume += pivots.rest.log + log(pivots.part);
    return success();
}
