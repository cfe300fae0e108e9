/* Priors and weights that come as matrices, as rows with independent errors. */
#ifndef SQRTFILT_MULTIGROUP_WHITEN_C
#define SQRTFILT_MULTIGROUP_WHITEN_C
#include "../filter/semidefinite.c"
#include "kernels.h"

/* Scales the first of some exact rows, so that they have the volume of orthonormal ones. The
 * determinant of P then counts the other eigenvalues alone. Scratch: as many rows. */
static void normalize_volume(real *rows, index_t count, index_t n, real *spare)
{
    real volume = 1;
    copy_numbers(spare, rows, count * n);
    for (real *v = spare; v < spare + count * n; v += n) {
        real size = norm(v, n);
        volume *= size;
        for (real *later = v + n; later < spare + count * n; later += n) {
            real share = dot(v, later, n) / size / size;
            for (index_t k = 0; share != 0 && k < n; k++)
                later[k] -= share * v[k];
        }
    }
    for (index_t k = 0; count > 0 && k < n; k++)
        rows[k] /= volume;
}

/* For each of `count` covariances, n rows that have unit variance or are `exact`. A failure has the
 * matrix as its row. The scratch of this and the next is sf_whitening_space. */
static sf_status whiten_priors(const real *given, index_t count, index_t n, double tolerance,
                               real *out, bool *exact, void *space, sf_poller *poller)
{
    real *rest = aligned(space), *weights = matrix_from(&rest, 1, n).data;
    index_t *order = matrix_from(&rest, 1, n).data;
    matrix a = matrix_from(&rest, n, 2 * n);
    for (index_t m = 0; m < count; m++, given += n * n, out += n * n, exact += n) {
        vector_clear(a.data, n * a.step);
        for (index_t i = 0; i < n; i++)
            copy_numbers(matrix_row(a, i), given + i * n, n), matrix_row(a, i)[n + i] = 1;
        sf_status result = eliminate_sources(a, tolerance, true, order, weights, rest);
        if (result.code != SF_OK)
            return status(result.code, m, result.column);
        index_t rank = 0;
        for (index_t l = 0; l < n; l++) {
            const real *row = matrix_row(a, order[l]) + n;
            real own = root(given[order[l] * (n + 1)]);
            rank += !(exact[l] = weights[l] == 0);
            for (index_t k = 0; k < n; k++) {
                bool residue = magnitude(row[k]) * root(given[k * (n + 1)]) < sum_error(n) * own;
                out[l * n + k] = !exact[l] ? row[k] / root(weights[l]) : residue ? 0 : row[k];
            }
        }
        normalize_volume(out + rank * n, n - rank, n, a.data);
        if (interrupted(poller, (double)(8 * (n + 8) * (n + 8) * n)))
            return status(SF_INTERRUPTED, 0, 0);
    }
    return success();
}

/* The next pivot of a weight matrix, or -1. The heaviest goes first, since it can hold no part of
 * a far lighter row; but before it go those that are missing, which leaves the marginal. */
static index_t next_weight(matrix a, const real *sizes, const bool *missing, real least_share)
{
    index_t best = -1;
    for (index_t i = 0; i < a.rows; i++) {
        real left = matrix_row(a, i)[i];
        if (left > least_share * sizes[i] &&
            (best < 0 ||
             (missing[i] == missing[best] ? left > matrix_row(a, best)[best] : missing[i])))
            best = i;
    }
    return best;
}

/* For each of `count` inverse covariances W of n observations, a U whose U'U is that of the ones
 * that are not `missing`. `out` starts as zeros, and a row for one that adds nothing stays so. */
static sf_status whiten_weights(const real *given, index_t count, index_t n, double tolerance,
                                real *out, bool *missing, void *space, sf_poller *poller)
{
    real *rest = aligned(space), *sizes = matrix_from(&rest, 1, n).data;
    real *row = matrix_from(&rest, 1, n).data;
    matrix a = matrix_from(&rest, n, n);
    for (index_t m = 0; m < count; m++, given += n * n, out += n * n, missing += n) {
        vector_clear(a.data, n * a.step);
        for (index_t i = 0; i < n; i++)
            copy_numbers(matrix_row(a, i), given + i * n, n), sizes[i] = given[i * (n + 1)];
        sf_status result = symmetrize_square(a, tolerance, sizes);
        if (result.code != SF_OK)
            return status(result.code, m, result.column);
        real least_share = (4 + root((real)n)) * tolerance * tolerance;
        for (index_t i; (i = next_weight(a, sizes, missing, least_share)) >= 0;) {
            real d = root(matrix_row(a, i)[i]);
            for (index_t k = 0; k < n; k += LANES)
                store(row + k, load(matrix_row(a, i) + k) / d);
            for (index_t j = 0; j < n; j++) {
                real *other = matrix_row(a, j);
                for (index_t k = 0; row[j] != 0 && k < n; k += LANES)
                    store(other + k, msub(splat(row[j]), load(row + k), load(other + k)));
                other[i] = 0, out[i * n + j] = missing[i] || missing[j] ? 0 : row[j];
            }
            vector_clear(matrix_row(a, i), n);
            if (interrupted(poller, (double)(4 * (n + 8) * (n + 8))))
                return status(SF_INTERRUPTED, 0, 0);
        }
        for (index_t i = 0; i < n; i++)
            for (index_t k = i; k < n; k++)
                if (magnitude(matrix_row(a, i)[k]) > tolerance * root(sizes[i]) * root(sizes[k]))
                    return status(SF_INDEFINITE, m, k);
    }
    return success();
}
#endif
