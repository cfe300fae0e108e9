/* How the error of each parameter of a group arises, by Petrov's recursions in square-root form, so
 * that no covariance is ever subtracted from another.
 *
 * A group's loadings have a row [G | W | L | T] for each of its parameters, in their order:
 *
 *     G  its change with each global parameter that the group touches, in the tree's units
 *     W  its change with l independent errors, those of the local parameters given the global
 *     L  for a segment, a root of its covariance given the local and global parameters
 *     T  its change with the next segment, given those
 *
 * L and T are zero in the rows of the local parameters. */
#ifndef SQRTFILT_MULTIGROUP_COVARIANCES_C
#define SQRTFILT_MULTIGROUP_COVARIANCES_C
#include "../triangle/block.c"
#include "../triangle/matrix.c"
#include "../triangle/strips.c"
#include "../filter/orthogonalize.c"
#include "back_substitute.c"

INLINE matrix loadings_matrix(const sf_group *g, real *data)
{
    index_t width = sf_front_order(g) - 1;
    return (matrix){data, g->locals + g->segments * g->size, width, width};
}

/* X <- -inv(R) X for the leading square R of a node, with zeros for a parameter that is dropped. */
static void solve_node(matrix node, matrix x, sf_poller *poller)
{
    enum { LONG_ROW = 64 }; /* shorter ones are counted by the caller, which reports a stop */
    for (index_t i = x.rows - 1; i >= 0; i--) {
        const real *row = matrix_row(node, i);
        if (x.rows - i > LONG_ROW && interrupted(poller, (double)(8 * (x.rows - i) * x.columns)))
            return;
        for (index_t k = 0; k < x.columns; k += LANES) {
            vec v = load(matrix_row(x, i) + k);
            for (index_t j = x.rows - 1; j > i; j--)
                v = madd(splat(row[j]), load(matrix_row(x, j) + k), v);
            store(matrix_row(x, i) + k, row[i] == 0 ? splat(0) : divided(-v, row[i]));
        }
    }
}

/* X <- the rows of node k, over the columns of `known`, then its own errors, then the next segment.
 * `known` has the rows of the parameters between its own and the global ones. */
static void node_loadings(sf_tree tree, const sf_group *g, index_t k, matrix known, matrix x,
                          real *space, sf_poller *poller)
{
    triangle packed = node_of(g, k);
    index_t count = x.rows, next = x.columns - known.columns - count;
    matrix node = matrix_from(&space, count, packed.n);
    block_get(packed, (block){0, count, 0, packed.n}, node.data, node.step);
    vector_clear(x.data, count * x.step);
    multiply(x, (matrix){(real *)node.data + count, count, known.rows, node.step}, known, false);
    for (index_t i = 0; i < count; i++) {
        const real *row = matrix_row(node, i), *global = row + count + known.rows;
        real *to = matrix_row(x, i);
        for (index_t j = 0; j < g->globals; j++)
            to[j] = fused(global[j], tree.units[g->columns[j]], to[j]);
        to[known.columns + i] = row[i] > 0 ? -1 : 0; /* an exact row has no error of its own */
        copy_numbers(to + known.columns + count, row + count, next);
    }
    solve_node(node, x, poller);
}

/* Fills `out`. `space` is aligned, and holds sf_loadings_space numbers. */
static sf_status group_loadings(sf_tree tree, const sf_group *g, matrix out, real *space,
                                sf_poller *poller)
{
    index_t l = g->locals, s = g->size, next = g->next, shared = g->globals + l;
    matrix known = matrix_from(&space, next + l, shared + next);
    matrix x = matrix_from(&space, s, shared + 2 * next + s),
           both = matrix_from(&space, next, 2 * s);
    triangle joint = sf_packed(matrix_from(&space, 1, s * (s + 1) / 2).data, s, false);
    real *ones = matrix_from(&space, 1, 2 * s).data;
    for (index_t j = 0; j < padded(2 * s); j++)
        ones[j] = j < 2 * s;
    vector_clear(known.data, known.rows * known.step);

    matrix locals = {matrix_row(known, next), l, shared, known.step};
    node_loadings(tree, g, g->segments, (matrix){known.data, 0, g->globals, known.step}, locals,
                  space, poller);
    for (index_t i = 0; i < l; i++) {
        copy_numbers(matrix_row(out, i), matrix_row(locals, i), shared);
        memset(matrix_row(out, i) + shared, 0, (size_t)(s + next) * sizeof(real));
    }
    for (index_t k = g->segments - 1; k >= 0; k--) {
        node_loadings(tree, g, k, known, x, space, poller);
        /* A segment has its own errors and those of the next, for which s new ones can stand. */
        for (index_t i = 0; i < next; i++) {
            vector_clear(matrix_row(both, i), 2 * s);
            copy_numbers(matrix_row(both, i), matrix_row(x, i) + shared, 2 * s);
        }
        if (next > 0)
            orthogonalize(joint, false, both, ones, space);
        for (index_t i = 0; i < s; i++) {
            real *row = matrix_row(x, i), *to = matrix_row(out, l + k * s + i);
            for (index_t j = 0; j < next; j++)
                row[shared + j] = j < i ? 0 : line(joint, j)[i];
            copy_numbers(to, row, shared + s);
            copy_numbers(to + shared + s, row + shared + 2 * s, next);
            if (next > 0)
                copy_numbers(matrix_row(known, i), row, shared + s);
        }
        if (interrupted(poller, (double)(s * (s + l + 32) * (x.columns + 32) * 8)))
            return status(SF_INTERRUPTED, 0, 0);
    }
    return status_after(poller, (double)(l * (l + 32) * (shared + 32) * 4));
}

/* z <- diag(R) inv(R) in a matrix of zeros. No pivot may be zero. It may be abandoned. Scratch:
 * sf_panel_size. */
static void invert_globals(triangle r, matrix z, void *space)
{
    for (index_t first = 0; first < r.n && !abandoned(0, 16 * SF_PANEL * first);
         first += SF_PANEL) {
        index_t end = fewer(first + SF_PANEL, r.n);
        strips x;
        x.data = aligned(space), x.step = end * TILE_WIDTH, x.columns = end - first;
        for (index_t s = 0, j = 0; j < x.columns; s++, j += TILE_WIDTH) {
            x.from[s] = 0, x.to[s] = fewer(first + j + TILE_WIDTH, end);
            strip_clear(strips_row(&x, 0, j), end);
        }
        for (index_t j = 0; j < x.columns; j++)
            strips_row(&x, first + j, j)[j % TILE_WIDTH] = 1;
        strips_substitute(leading(r, end), false, &x);
        for (index_t i = 0; i < end; i++) {
            real *row = matrix_row(z, i) + first, d = pivot(r, i);
            for (index_t j = 0; j < x.columns; j += LANES)
                store(row + j, d * load(strips_row(&x, i, j) + j % TILE_WIDTH));
        }
    }
}
#endif
