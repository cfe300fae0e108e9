/* Many noisy observations against a covariance factor, by the reflectors of update/panel.c.
 *
 * Let A be the whitened H S, and e the whitened residuals. The orthogonal transformation that takes
 * [I; A] to a triangle takes [S'; 0] to [the new S'; W]. The rows of I have zeros beyond their own
 * panel, so the reflectors so far act on a later column of A as one small matrix M. A is therefore
 * formed a panel at a time, and a row costs 3 n^2, or 2 n^2 if it is sparse. In the end, nis is the
 * square of M e, and x moves by -W'M e. */
#ifndef SQRTFILT_FILTER_OBSERVE_BLOCK_C
#define SQRTFILT_FILTER_OBSERVE_BLOCK_C
#include "../triangle/matrix.c"
#include "../triangle/rows.c"
#include "../update/panel.c"
#include "covariance_rank_one.c"
#include "kernels.h"

enum { SPARSE = 16 }; /* rows with fewer than one entry in so many are kept as lists */

/* Whitened rows. H' is dense, unless there are `starts`: then row l has the values from starts[l]
 * to starts[l + 1], in increasing `columns`. */
typedef struct {
    index_t count, first; /* the rows, and the first column in which any is not zero */
    matrix transpose;
    index_t *starts, *columns;
    real *values;
    real residuals[SF_OBSERVED_BLOCK];
} observed_block;

/* Scratch: one vector. */
static void gather_observed(observed_block *b, sf_filter f, sf_rows rows, const double *variances,
                            const index_t *which, real *h)
{
    index_t n = f.t.n, entries = 0;
    const real *y = rows.rhs;
    double scale;
    rows.rhs = NULL, rows.scale = NULL, b->first = n;
    for (int dense = 0; dense <= !b->starts; dense++)
        for (index_t l = 0; l < b->count && (dense || b->starts); l++) {
            sf_rows row = rows_slice(rows, which[l], 1);
            scale = 1 / sqrt(variances[which[l]]), row.scale = &scale;
            row_fetch(row, 0, n, h);
            b->residuals[l] = (real)(scale * y[which[l]]) - dot(h, f.x, n);
            for (index_t j = 0; dense && j < n; j++)
                matrix_row(b->transpose, j)[l] = h[j];
            for (index_t k = 0; k < (dense ? b->first : n); k += LANES)
                for (unsigned left = nonzero_lanes(load(h + k)); left; left &= left - 1) {
                    index_t j = k + __builtin_ctz(left);
                    b->first = fewer(j, b->first);
                    if (entries == b->count * n / SPARSE)
                        b->starts = NULL;
                    if (b->starts)
                        b->columns[entries] = j, b->values[entries++] = h[j];
                }
            if (b->starts)
                b->starts[l + 1] = entries;
        }
    for (index_t j = 0; !b->starts && j < n; j++)
        for (index_t l = b->count; l < b->transpose.step; l++)
            matrix_row(b->transpose, j)[l] = 0;
}

/* a <- the panel's columns of A, as rows; given those of S, which are zero from `depth` on. */
static void panel_products(matrix a, const observed_block *b, matrix columns, index_t depth)
{
    if (!b->starts) {
        matrix h = {matrix_row(b->transpose, b->first), depth - b->first, b->count,
                    b->transpose.step};
        columns.data = (real *)columns.data + b->first;
        multiply(a, columns, h, false);
        return;
    }
    for (index_t l = 0; l < b->count; l++) {
        real sums[PANEL] = {0};
        for (index_t k = b->starts[l]; k < b->starts[l + 1] && b->columns[k] < depth; k++)
            unrolled_for (int p = 0; p < PANEL; p++)
                sums[p] = fused(b->values[k], matrix_row(columns, p)[b->columns[k]], sums[p]);
        unrolled_for (int p = 0; p < PANEL; p++)
            matrix_row(a, p)[l] = sums[p];
    }
}

/* v <- M a' */
static void mix_products(batch v, batch mix, matrix a)
{
    enum { TOGETHER = 8 / PANEL_VECTORS };
    ALIGNED real columns[SF_OBSERVED_BLOCK][PANEL];
    index_t m = v.count;
    for (index_t c = 0; c < m; c++)
        unrolled_for (int p = 0; p < PANEL; p++)
            columns[c][p] = matrix_row(a, p)[c];
    for (index_t top = 0; top < m; top += TOGETHER) {
        index_t l = fewer(top, m - TOGETHER);
        vec sums[TOGETHER][PANEL_VECTORS] = {0};
        for (index_t c = 0; c < m; c++) {
            const real *factors = batch_entry(mix, l, c);
            unrolled_for (int q = 0; q < TOGETHER; q++)
                unrolled_for (int t = 0; t < PANEL_VECTORS; t++)
                    sums[q][t] =
                        madd(splat(factors[q * LANES]), load(columns[c] + t * LANES), sums[q][t]);
        }
        unrolled_for (int q = 0; q < TOGETHER; q++)
            unrolled_for (int t = 0; t < PANEL_VECTORS; t++)
                store(batch_vector(v, l + q, t * LANES), sums[q][t]);
    }
}

/* Applies a panel to the first columns of W, and of its own rows `top`. */
static void reflect_columns(const panel *h, matrix top, batch w, index_t count)
{
    panel_rows rows = {0};
    unrolled_for (int p = 0; p < PANEL; p++)
        rows.at[p] = matrix_row(top, p);
    for (index_t j = 0; j < count; j += TILE_WIDTH)
        panel_apply(h, 1, &rows, j, w, j, fewer(TILE_WIDTH, count - j));
}

static void reflect_observed(triangle s, real *x, const observed_block *b, sf_tally *tally,
                             real *space)
{
    index_t n = s.n, m = b->count;
    batch w = {matrix_from(&space, m, n).data, m}, mix = {matrix_from(&space, m, m).data, m};
    batch v = {matrix_from(&space, m, PANEL).data, m};
    matrix columns = matrix_from(&space, PANEL, n), a = matrix_from(&space, PANEL, m);
    vector_clear(w.data, space - w.data);
    for (index_t l = 0; l < m; l++)
        *batch_entry(mix, l, l) = 1;
    ALIGNED real identity[PANEL][PANEL] = {0};
    for (int p = 0; p < PANEL; p++)
        identity[p][p] = 1;

    panel h;
    for (index_t first = b->first; first < n && !abandoned(0, 3 * PANEL * first * m);
         first += PANEL) {
        index_t width = fewer(PANEL, n - first), depth = first + width;
        for (index_t p = 0; p < width; p++)
            copy_numbers(matrix_row(columns, p), line(s, first + p), first + p + 1);
        vector_clear(matrix_row(columns, width), (PANEL - width) * columns.step);
        panel_products(a, b, columns, depth);
        mix_products(v, mix, a);
        panel_build(&h, sf_dense(identity, PANEL, PANEL, true), v, 0, PANEL, 1, NEVER);
        reflect_columns(&h, columns, w, depth);
        vector_clear(a.data, PANEL * a.step);
        reflect_columns(&h, a, mix, m);
        double growth = 1;
        for (index_t p = 0; p < width; p++) {
            copy_numbers(line(s, first + p), matrix_row(columns, p), first + p + 1);
            growth *= h.diagonal[p][p];
        }
        tally->log_det += 2 * log(growth);
    }

    real *left = a.data;
    for (index_t l = 0; l < m; l++) {
        left[l] = 0;
        for (index_t c = 0; c < m; c++)
            left[l] = fused(*batch_entry(mix, l, c), b->residuals[c], left[l]);
        tally->nis += (double)left[l] * left[l], tally->chi2 += (double)left[l] * left[l];
    }
    for (index_t k = 0; k < n; k += LANES) {
        vec step = {0};
        for (index_t l = 0; l < m; l++)
            step = madd(splat(left[l]), load(batch_vector(w, l, k)), step);
        store_span(x + k, 0, n - k, load_span(x + k, 0, n - k) - step);
    }
}

/* As `observe` does, takes in the `present` rows, of which there must be SF_LEAST_BLOCK. The factor
 * has no zero pivot, nothing can overflow, and the rows are no sharper than sf_block_sharpness.
 * `space` holds sf_observe_block_size numbers. */
static void observe_block(sf_filter f, sf_rows rows, const double *variances, index_t present,
                          sf_tally *tally, void *space)
{
    index_t n = f.t.n, which[SF_OBSERVED_BLOCK], starts[SF_OBSERVED_BLOCK + 1] = {0};
    if (f.form == SF_UD)
        change_form(f.t, false, space);
    for (index_t row = 0; present > 0 && !abandoned(0, sweep_work(n));) {
        real *rest = aligned(space);
        index_t m = present / ((present + SF_OBSERVED_BLOCK - 1) / SF_OBSERVED_BLOCK);
        observed_block b = {.count = m, .transpose = matrix_from(&rest, n, m), .starts = starts};
        b.values = b.transpose.data, b.columns = (index_t *)(b.values + padded(m * n / SPARSE));
        for (index_t l = 0; l < m; row++)
            if (!isnan(((const real *)rows.rhs)[row]))
                which[l++] = row, tally->log_det += log(variances[row]);
        gather_observed(&b, f, rows, variances, which, rest);
        reflect_observed(f.t, f.x, &b, tally, rest);
        present -= m, tally->used += m;
    }
    if (f.form == SF_UD)
        change_form(f.t, true, space);
}
#endif
