/* The products of every pair of rows of a root: what a covariance owes to the global parameters. */
#ifndef SQRTFILT_MULTIGROUP_ROW_PRODUCTS_C
#define SQRTFILT_MULTIGROUP_ROW_PRODUCTS_C
#include "../triangle/matrix.c"
#include "../triangle/panel_product.c"
#include "kernels.h"

/* P <- X X', in a row layout. If `which` is NULL, X is the tree's z. Otherwise its row i belongs to
 * the parameter which[i]: for a global one it is a row of z in its units, and for any other it is
 * row i of `roots`. It may be abandoned. Scratch: SF_PANEL aligned vectors. */
static void row_products(triangle p, sf_tree tree, const index_t *which, matrix roots, real *space)
{
    index_t n = tree.z.rows;
    for (index_t i = 0; i < p.n && !abandoned(i, 8 * p.n); i++)
        memset(line(p, i) + i, 0, (size_t)(p.n - i) * sizeof(real));
    for (index_t first = 0; first < n; first += SF_PANEL) {
        index_t end = fewer(first + SF_PANEL, n), count = which ? p.n : end;
        while (which && count > 0 && end <= which[count - 1] && which[count - 1] < n)
            count--; /* z is triangular */
        if (abandoned(0, 16 * count * SF_PANEL))
            return;
        batch w = {space, padded(end - first)};
        for (index_t top = 0; top < count; top += LANES) {
            const real *rows[LANES];
            real units[LANES];
            for (int k = 0; k < LANES; k++) {
                index_t i = fewer(top + k, count - 1), j = which ? which[i] : i;
                rows[k] = (j < n ? matrix_row(tree.z, j) : matrix_row(roots, i)) + first;
                units[k] = which && j < n ? tree.units[j] : 1;
            }
            for (index_t l = 0; l < w.count; l += LANES) {
                vec v[LANES];
                unrolled_for (int k = 0; k < LANES; k++)
                    v[k] = units[k] * load(rows[k] + l);
                transpose_square(v);
                unrolled_for (int k = 0; k < LANES; k++)
                    store(batch_vector(w, l + k, top), v[k]);
            }
        }
        panel_product(leading(p, count), w, end - first, 1, 0, count);
    }
}
#endif
