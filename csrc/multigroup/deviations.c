/* The standard deviation of every parameter. What one of a group owes to the global parameters is
 * |G z|, which costs a row of z for each column that the group touches. Its square is also G C G',
 * where C is the part of z z' on those columns alone (Petrov, section 8). That is much cheaper, but
 * cancellation costs it twice the digits, so it stands only where little has cancelled. */
#ifndef SQRTFILT_MULTIGROUP_DEVIATIONS_C
#define SQRTFILT_MULTIGROUP_DEVIATIONS_C
#include "covariance_blocks.c"

/* How far a variance may fall short of the sum of G[j]^2 C[j, j]. Its rounding error is then at
 * most the root of this times that of |G z|. */
enum { BLOCK_CANCELLATION = 256 };

typedef struct {
    sf_tree tree;
    chunking chunks;
    triangle products; /* z z', if it has data */
    real *out;
} deviations_request;

/* U <- the upper triangular matrix with G U G' = G C G', and `diagonal` <- that of C. */
static void touched_block(triangle products, const sf_group *g, matrix u, real *diagonal)
{
    for (index_t a = 0; a < u.rows; a++) {
        real *row = matrix_row(u, a);
        index_t i = g->columns[a];
        vector_clear(row, u.step);
        row[a] = diagonal[a] = pivot(products, i);
        for (index_t b = a + 1; b < u.rows; b++) {
            index_t j = g->columns[b];
            row[b] = 2 * line(products, fewer(i, j))[i > j ? i : j];
        }
    }
}

/* out <- the deviation for each row of the loadings, or -1 where this form is not to be trusted.
 * Scratch: sf_block_space aligned numbers. */
static sf_status deviations_by_block(triangle products, const sf_group *g, matrix loadings,
                                     real *out, real *space, sf_poller *poller)
{
    index_t c = g->globals;
    matrix u = matrix_from(&space, c, c), found = matrix_from(&space, SF_BLOCK_ROWS, c);
    real *diagonal = space;
    touched_block(products, g, u, diagonal);
    for (index_t first = 0; first < loadings.rows; first += SF_BLOCK_ROWS) {
        found.rows = fewer(SF_BLOCK_ROWS, loadings.rows - first);
        multiply(found, (matrix){matrix_row(loadings, first), found.rows, c, loadings.step}, u,
                 true);
        for (index_t i = 0; i < found.rows; i++) {
            const real *row = matrix_row(loadings, first + i);
            vec terms = {0};
            for (index_t k = 0; k < c; k += LANES) {
                vec v = load_span(row + k, 0, c - k);
                terms = madd(v * load_span(diagonal + k, 0, c - k), v, terms);
            }
            real variance =
                dot(matrix_row(found, i), row, c) + dot(row + c, row + c, g->locals + g->size);
            bool sound = safe_square(variance) && lane_sum(terms) / BLOCK_CANCELLATION <= variance;
            out[first + i] = sound ? root(variance) : -1;
        }
        if (interrupted(poller, (double)(SF_BLOCK_ROWS * c * (c + 32))))
            return status(SF_INTERRUPTED, 0, 0);
    }
    return success();
}

/* Finds those of `out` that are -1. Scratch: ROOTED rows of z. */
static sf_status deviations_by_root(sf_tree tree, const sf_group *g, matrix loadings, real *out,
                                    real *found, sf_poller *poller)
{
    index_t n = tree.z.rows;
    for (index_t i = 0; i < loadings.rows;) {
        const real *rows[ROOTED];
        real *results[ROOTED];
        int count = 0;
        for (; i < loadings.rows && count < ROOTED; i++)
            if (out[i] == -1)
                rows[count] = matrix_row(loadings, i), results[count++] = out + i;
        if (count > 0)
            global_roots(tree, g, rows, count, found);
        for (int p = 0; p < count; p++)
            *results[p] = length(norm(found + p * tree.z.step, n),
                                 norm(rows[p] + g->globals, g->locals + g->size));
        if (interrupted(poller, (double)(count * (g->globals + 32) * (n + 32))))
            return status(SF_INTERRUPTED, 0, 0);
    }
    return success();
}

static sf_status deviations_of_chunk(void *context, index_t item, void *space, sf_poller *poller)
{
    const deviations_request *asked = context;
    sf_tree tree = asked->tree;
    const sf_group *end = tree.groups + chunk_end(asked->chunks, item);
    real *found = aligned(space), *start = found + ROOTED * tree.z.step;
    for (const sf_group *g = tree.groups + item * asked->chunks.each; g < end; g++) {
        matrix loadings = loadings_matrix(g, start);
        real *rest = start + padded(sf_loadings_size(g)), *out = asked->out + g->first;
        sf_status result = group_loadings(tree, g, loadings, rest, poller);
        for (index_t i = 0; i < loadings.rows; i++)
            out[i] = -1;
        if (result.code == SF_OK && asked->products.data && sf_block_saving(g, tree.z.rows) > 0)
            result = deviations_by_block(asked->products, g, loadings, out, rest, poller);
        if (result.code == SF_OK)
            result = deviations_by_root(tree, g, loadings, out, found, poller);
        if (result.code != SF_OK)
            return result;
    }
    return success();
}

/* out <- the standard deviation of every parameter. The `room` numbers of `space` hold ROOTED rows
 * of z, and the most that any group needs of sf_loadings_size and sf_loadings_space together.
 * Unless `products` is NULL, it has sf_products_size numbers, and `space` has sf_block_space more.
 * The poller must be the watcher too. */
static sf_status all_deviations(sf_tree tree, real *out, real *products, void *space, index_t room,
                                sf_poller *poller)
{
    index_t n = tree.z.rows;
    double work = 0;
    for (index_t j = 0; j < n; j++) {
        real size = norm(matrix_row(tree.z, j) + j, n - j);
        out[j] = tree.units[j] * size;
        if (size != 0 && !safe_square(size * size))
            products = NULL;
    }
    for (const sf_group *g = tree.groups; g < tree.groups + tree.count; g++)
        work += (double)sf_loadings_size(g) * (double)(n + 128);
    deviations_request asked = {tree, chunks_of(tree.count, work, 0), sf_packed(products, n, true),
                                out};
    if (products)
        row_products(asked.products, tree, NULL, tree.z, aligned(products + sf_node_size(n, n)));
    if (interrupted(poller, 0))
        return status(SF_INTERRUPTED, 0, 0);
    sf_items items = {chunk_count(asked.chunks), deviations_of_chunk, NULL, &asked, work,
                      room * REAL_BYTES};
    return sf_for_each(items, space, poller);
}
#endif
