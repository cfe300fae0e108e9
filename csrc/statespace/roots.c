/* The roots of the covariances of a model; and covariances from the roots of its results. */
#ifndef SQRTFILT_STATESPACE_ROOTS_C
#define SQRTFILT_STATESPACE_ROOTS_C
#include "../triangle/cholesky.c"
#include "../triangle/matrix.c"
#include "../triangle/measure.c"
#include "../triangle/series.c"
#include "../triangle/storage.c"
#include "../update/update.c"
#include "../filter/semidefinite.c"
#include "kernels.h"
#include "../stiff/fold.c"
#include "diffuse.c"
#include "sources.c"

INLINE const real *at_time(sf_varying v, index_t t)
{
    return v.data + t * v.step;
}

static index_t roots_space(index_t n, index_t q)
{
    index_t side = sf_round_up((n > q ? n : q) + 1, SF_WIDEST_VECTOR);
    return (4 * q + 8) * side + sf_work_size(side, SF_BATCH) + 2 * sf_pile_size(q + n, q + n);
}

/* The fast way, for a symmetric matrix that is plainly positive definite. */
static bool plain_root(triangle u, matrix a, double precision, real *space)
{
    copy(u, sf_dense(a.data, a.rows, a.step, true));
    bool plain = cholesky(u, space).code == SF_OK;
    for (index_t i = 0; plain && i < u.n; i++)
        plain = pivot(u, i) * pivot(u, i) > precision * matrix_row(a, i)[i];
    return plain;
}

/* Fills `sources` for the covariance in A, which is spoilt. They are triangular, with a zero row
 * for each zero pivot, unless it returns SF_SINGULAR; then only sources->rows of them count. */
static sf_status find_sources(matrix *sources, matrix a, double precision, real *space)
{
    index_t q = a.rows;
    real *variances = matrix_from(&space, 1, q).data;
    index_t *order = matrix_from(&space, 1, q).data;
    real others = 0;
    matrix_clear(*sources);
    for (index_t i = 0; i < q; i++) {
        real *row = matrix_row(a, i);
        if ((variances[i] = row[i]) < 0)
            return status(SF_INDEFINITE, i, i);
        row[i] = 0, others += vector_abs_sum(row, q), row[i] = variances[i];
        matrix_row(*sources, i)[i] = root(variances[i]);
    }
    if (others == 0)
        return success();
    sf_status result = symmetrize_square(a, precision, variances);
    if (result.code != SF_OK ||
        plain_root(sf_dense(sources->data, q, sources->step, true), a, precision, space))
        return result;
    if ((result = eliminate_sources(a, precision, true, order, variances, space)).code != SF_OK)
        return result;
    for (sources->rows = 0; sources->rows < q && variances[sources->rows] > 0; sources->rows++) {
        index_t l = sources->rows;
        for (index_t k = 0; k < q; k += LANES)
            store(matrix_row(*sources, l) + k,
                  load(matrix_row(a, order[l]) + k) / root(variances[l]));
    }
    return status(SF_SINGULAR, 0, 0);
}

/* U <- the triangle of the sources times G', if they are too unequal for the usual reflectors. */
static bool map_stiff_sources(triangle u, matrix sources, const real *g, real *space)
{
    index_t q = sources.columns, n = u.n;
    real least = INFINITY, most = 0;
    for (index_t l = 0; l < sources.rows; l++) {
        real size = vector_abs_sum(matrix_row(sources, l), q);
        least = size > 0 ? fmin(least, size) : least, most = larger(size, most);
    }
    if (!(most > sf_stiff_ratio(EPSILON) * least))
        return false;
    pile left = pile_from(&space, sources.rows, q), right = pile_from(&space, q, n);
    pile mapped = pile_from(&space, sources.rows, n), top = pile_from(&space, n, n);
    for (index_t l = 0; l < sources.rows; l++)
        track(subpile(left, l, 1, 0, q), matrix_row(sources, l), NULL, EPSILON);
    track(right, g, NULL, EPSILON);
    multiply_piles(mapped, left, right, 0, NULL);
    fold(top, mapped, 0, NULL, NULL);
    for (index_t i = 0; i < n; i++)
        for (index_t j = i; j < n; j++)
            line(u, i)[j] = pile_row(top, i)[j].at[0];
    return true;
}

/* out <- for each of `count` times, the root of G C G', given the finite q x q C and the q x n G'.
 * If G has no data it is the identity. A failure has the time as its row. */
static sf_status find_roots(sf_varying covariance, index_t q, sf_varying g, index_t n,
                            index_t count, double precision, real *out, void *space,
                            sf_poller *poller)
{
    real *rest = aligned(space);
    matrix a = matrix_from(&rest, q, q), sources = matrix_from(&rest, q, q);
    matrix mapping = matrix_from(&rest, q, n), mapped = matrix_from(&rest, q, n);
    sf_status found = success();
    for (index_t t = 0; t < count; t++, out += n * (n + 1) / 2) {
        triangle u = sf_packed(out, n, true);
        if (t == 0 || covariance.step) {
            matrix_copy(a, contiguous(at_time(covariance, t), q, q));
            sources.rows = q;
            found = find_sources(&sources, a, precision, rest);
        }
        if (found.code != SF_OK && found.code != SF_SINGULAR)
            return status(found.code, t,
                          found.code == SF_ASYMMETRIC ? found.row * q + found.column
                                                      : found.column);
        if (g.data) {
            matrix_copy(mapping, contiguous(at_time(g, t), q, n));
            mapped.rows = sources.rows;
            multiply_directions(mapped, sources, mapping, 4 * EPSILON, rest);
        }
        if (g.data && map_stiff_sources(u, sources, at_time(g, t), rest)) {
            if (!all_finite(out, n * (n + 1) / 2))
                return status(SF_OVERFLOW, t, 0);
        } else if (g.data || found.code == SF_SINGULAR) {
            matrix rows = g.data ? mapped : sources;
            memset(out, 0, (size_t)(n * (n + 1) / 2) * sizeof(real));
            update(u, rows_of(submatrix(rows, 0, sources.rows, 0, n)), SF_HOUSEHOLDER, rest);
            if (!all_finite(out, n * (n + 1) / 2))
                return status(SF_OVERFLOW, t, 0);
            clear_dependent_sources(u, (sf_history){0}, rest);
        } else {
            copy(u, sf_dense(sources.data, n, sources.step, true));
        }
        if (interrupted(poller, (double)(n + q + 16) * (double)((n + q + 16) * (q + 16))))
            return status(SF_INTERRUPTED, 0, 0);
    }
    return success();
}

/* Row t of `out` <- A'B. Returns whether it is finite. Scratch: TILE_ROWS rows of B. */
static bool put_product(sf_series out, index_t t, matrix a, matrix b, real *spare)
{
    vec total = {0};
    for (index_t i = 0; i < a.columns && !abandoned(0, 8 * a.rows * b.columns); i += TILE_ROWS) {
        multipliers m = multipliers_from_columns((real *)a.data + i, a.step, a.rows);
        for (index_t k = 0; k < b.columns; k += 2 * LANES) {
            tile y;
            tile_gather(&y, 2, m, (operand){(real *)b.data + k, b.step, LANES});
            unrolled_for (int p = 0; p < TILE_ROWS; p++)
                unrolled_for (int c = 0; c < 2; c++)
                    store(spare + p * b.step + k + c * LANES, y.at[p][c]), total += 0 * y.at[p][c];
        }
        for (index_t p = 0; p < fewer(TILE_ROWS, a.columns - i); p++)
            series_store(out, t, (i + p) * b.columns, spare + p * b.step, b.columns);
    }
    return !nonzero_lanes(total);
}

/* For each of `count` roots U, out <- U'U; or U'J, for the rows of `right`; or if `observed`,
 * H U'U H' + R at that time. `space` holds run_space numbers. */
static sf_status root_products(const sf_model *model, bool observed, sf_series roots,
                               sf_series right, index_t count, sf_series out, void *space,
                               sf_poller *poller)
{
    index_t n = model->n, m = model->m, step = sf_round_up(n > m ? n : m, SF_WIDEST_VECTOR);
    real *rest = aligned(space);
    matrix all = matrix_from(&rest, 3 * n + m, step);
    matrix u = submatrix(all, 0, n, 0, n), b = submatrix(all, n, n, 0, observed ? m : n);
    matrix seen = submatrix(all, 2 * n, n + m, 0, m);
    matrix_clear(all);
    for (index_t t = 0; t < count; t++) {
        for (index_t i = 0, k = 0; i < n; i++)
            for (index_t j = i; j < n; j++)
                matrix_row(u, i)[j] = series_get(roots, t, k++);
        for (index_t i = 0; right.data && i < n; i++)
            for (index_t j = 0; j < n; j++)
                matrix_row(b, i)[j] = series_get(right, t, i * n + j);
        if (observed) {
            matrix_copy(b, contiguous(at_time(model->h, t), n, m));
            multiply_directions(seen, u, b, roots.single ? 2 * FLT_EPSILON : ZERO_MARGIN * EPSILON,
                                rest);
            matrix_unpack(submatrix(seen, n, m, 0, m), at_time(model->errors, t), m);
        }
        if (!put_product(out, t, observed ? seen : u, observed ? seen : right.data ? b : u, rest))
            return status(SF_OVERFLOW, t, 0);
        if (interrupted(poller, (double)(step * step) * (double)(2 * step)))
            return status(SF_INTERRUPTED, 0, 0);
    }
    return success();
}
#endif
