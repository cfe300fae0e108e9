/* The exact rows of a prior, which tie some parameters of a group to the others or to zero.
 *
 * They are kept in echelon form, in a triangle over the first columns of the front. Each gives its
 * leading parameter in terms of later ones, so that can be substituted before it is eliminated. The
 * tie then takes that row of the node, with a negative pivot to say that it has no error. */
#ifndef SQRTFILT_MULTIGROUP_TIES_C
#define SQRTFILT_MULTIGROUP_TIES_C
#include "../triangle/matrix.c"
#include "kernels.h"

/* That of one group or segment. */
INLINE sf_prior prior_at(sf_prior prior, index_t number)
{
    index_t first = prior.each ? number * prior.rows.rows : 0;
    prior.rows.data = matrix_row(prior.rows, first);
    prior.exact = prior.exact ? prior.exact + first : NULL;
    return prior;
}

INLINE bool is_exact(sf_prior prior, index_t l)
{
    return prior.exact && prior.exact[l];
}

static triangle no_ties(real *space, index_t order)
{
    memset(space, 0, (size_t)sf_node_size(order, order) * sizeof(real));
    return sf_packed(space, order, true);
}

/* Scratch: one vector. */
static void add_ties(triangle ties, sf_prior prior, real *row)
{
    for (index_t l = 0; prior.exact && l < prior.rows.rows; l++) {
        for (index_t k = 0; k < ties.n; k++)
            row[k] = prior.exact[l] && k < prior.rows.columns ? matrix_row(prior.rows, l)[k] : 0;
        for (index_t i = 0; i < ties.n; i++) {
            real *tie = line(ties, i);
            bool leads = magnitude(row[i]) > magnitude(tie[i]);
            for (index_t k = i; leads && k < ties.n; k++)
                swap(row + k, tie + k);
            for (index_t k = i + 1; row[i] != 0 && k < ties.n; k++) {
                real term = row[i] / tie[i] * tie[k];
                row[k] =
                    magnitude(row[k] - term) > NEGLIGIBLE * magnitude(term) ? row[k] - term : 0;
            }
        }
    }
}

/* Takes parameter i out of a front, whose errors are at `errors`. Scratch: one vector. */
static void substitute_tie(sf_contribution front, triangle ties, index_t i, real *c)
{
    triangle t = front.t;
    real *own = line(t, i);
    for (index_t k = i + 1; k < t.n; k++)
        c[k] = k < ties.n ? line(ties, i)[k] / pivot(ties, i) : 0;
    for (index_t r = 0; r < i + front.orthogonal; r++) {
        real *row = line(t, r);
        for (index_t k = i + 1; k < ties.n; k++)
            row[k] -= row[i] * c[k];
        row[i] = 0;
    }
    if (!front.orthogonal) { /* N <- N - c m' - m c', where m is column i less half its pivot's */
        for (index_t k = i + 1; k < ties.n; k++)
            own[k] -= c[k] * own[i] / 2;
        for (index_t j = i + 1; j < ties.n; j++)
            for (index_t k = j; k < t.n; k++)
                line(t, j)[k] -= c[j] * own[k] + c[k] * own[j];
        memset(own + i, 0, (size_t)(t.n - i) * sizeof(real));
    }
    for (int p = 0; p < SF_ERROR_VECTORS; p++) {
        real *x = matrix_row(front.errors, p);
        for (index_t k = i + 1; k < ties.n; k++)
            x[k] = p == 0 || p == SF_SKETCH_TERMS ? length(x[k], c[k] * x[i]) : x[k] - c[k] * x[i];
        x[i] = 0;
    }
}

/* Puts the ties of the first `count` parameters in their node, and moves up the others. Returns how
 * many there were. */
static index_t settle_ties(triangle ties, index_t count, triangle node)
{
    index_t found = 0;
    for (index_t i = 0; i < count; i++) {
        real *tie = line(ties, i);
        for (index_t k = i; tie[i] != 0 && k < ties.n; k++)
            line(node, i)[k] = tie[i] > 0 ? 0 - tie[k] : tie[k];
        found += tie[i] != 0;
        for (index_t k = i; k < ties.n; k++)
            tie[k] = k + count < ties.n ? line(ties, i + count)[k + count] : 0;
    }
    for (index_t i = count; i < ties.n; i++)
        memset(line(ties, i) + i, 0, (size_t)(ties.n - i) * sizeof(real));
    return found;
}
#endif
