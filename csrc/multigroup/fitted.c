/* The covariances of fitted values, H P H', as the products of rows H S with P = S S'. A row first
 * goes through the node of its segment, and the loadings then serve for what is left of it. */
#ifndef SQRTFILT_MULTIGROUP_FITTED_C
#define SQRTFILT_MULTIGROUP_FITTED_C
#include "../triangle/matrix.c"
#include "covariance_blocks.c"
#include "design.c"

INLINE void add_scaled(real *restrict to, real factor, const real *restrict from, index_t count)
{
    for (index_t k = 0; factor != 0 && k < count; k++)
        to[k] += factor * from[k];
}

/* out[:size] <- that row of a block, which may be absent. */
INLINE void read_block(real *out, index_t size, sf_block b, index_t row)
{
    for (index_t k = 0; k < size; k++)
        out[k] = k < b.width ? b.data[row * b.row_step + k * b.column_step] : 0;
}

/* Fills `own` with a row's parts along the errors of its group: those of the local parameters, of
 * the next segment and of its own. Adds its change with the global parameters to `shared`, in the
 * tree's units. Scratch: two vectors of the front, with room for a next segment. */
static void group_part(sf_tree tree, const sf_group *g, const sf_design *d, index_t row, index_t k,
                       real *own, real *shared, real *a)
{
    index_t s = k < 0 ? 0 : g->size, l = g->locals;
    real *next = a + s, *local = next + s, *global = local + l, *sum = global + g->globals;
    matrix loadings = loadings_matrix(g, g->loadings);
    memset(global, 0, (size_t)(2 * g->globals + l + 2 * s) * sizeof(real));
    read_block(a, s, d->segment, row), read_block(next, s, d->next, row);
    read_block(local, l, d->local, row);
    for (index_t i = 0; i < s; i++) {
        const real *node = line(node_of(g, k), i);
        real share = node[i] == 0 ? 0 : a[i] / node[i];
        sum[g->globals + l + s + i] = node[i] > 0 ? share : 0;
        add_scaled(a + i + 1, -share, node + i + 1, s + g->next - i - 1);
        add_scaled(local, -share, node + s + g->next, l + g->globals);
    }
    for (index_t i = 0; i < s && k + 1 < g->segments; i++)
        add_scaled(sum, next[i], matrix_row(loadings, l + (k + 1) * s + i), g->globals + l + s);
    for (index_t i = 0; i < l; i++)
        add_scaled(sum, local[i], matrix_row(loadings, i), g->globals + l);
    for (index_t j = 0; j < g->globals; j++)
        shared[g->columns[j]] += sum[j] + global[j] * tree.units[g->columns[j]];
    copy_numbers(own, sum + g->globals, l + 2 * s);
}

/* out <- the covariance of each of `count` blocks of b rows, which share their group and segment.
 * Those are numbered for each row, or are NULL. `space` holds sf_fitted_space numbers. */
static sf_status fitted_covariances(sf_tree tree, const sf_design *d, const index_t *groups,
                                    const index_t *segments, index_t count, index_t b,
                                    index_t widest, real *out, void *space, sf_poller *poller)
{
    index_t n = tree.z.rows;
    real *rest = aligned(space), *shared = matrix_from(&rest, 1, n).data;
    matrix roots = matrix_from(&rest, b, n + 2 * widest);
    vector_clear(shared, n);
    for (index_t first = 0; first < count * b; first += b, out += b * b) {
        sf_group *g = groups ? tree.groups + groups[first] : NULL;
        index_t k = segments ? segments[first] : -1, work = 0;
        index_t width = n + (g ? g->locals + (k < 0 ? 0 : 2 * g->size) : 0);
        if (g && !require_loadings(tree, g, rest, poller))
            return status(SF_INTERRUPTED, 0, 0);
        for (index_t i = 0; i < b; i++) {
            real *v = matrix_row(roots, i);
            listed_row row = global_row(d, first + i);
            memset(v, 0, (size_t)n * sizeof(real));
            for (index_t j = 0; j < row.count; j++)
                shared[row.columns[j]] += row.values[j * row.step] * tree.units[row.columns[j]];
            if (g)
                group_part(tree, g, d, first + i, k, v + n, shared, rest);
            for (index_t j = 0; j < n; j++) {
                add_scaled(v + j, shared[j], matrix_row(tree.z, j) + j, n - j);
                work += shared[j] != 0 ? n : 4, shared[j] = 0;
            }
            for (index_t j = 0; j <= i; j++)
                out[i * b + j] = out[j * b + i] = dot(v, matrix_row(roots, j), width);
            if (interrupted(poller, (double)(4 * (work + (i + widest + 16) * width))))
                return status(SF_INTERRUPTED, 0, 0);
            work = 0;
        }
    }
    return success();
}
#endif
