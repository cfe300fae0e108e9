/* The smoothed state before a change, from the one after it, in O(p n^2) for p that moved. */
#ifndef SQRTFILT_SMOOTH_STEP_BACK_C
#define SQRTFILT_SMOOTH_STEP_BACK_C
#include "../platform/probe.h"
#include "../stiff/kernels.h"
#include "../triangle/block.c"
#include "../triangle/matrix.c"
#include "../triangle/storage.c"
#include "../update/update.c"
#include "kernels.h"
#include "reorder.c"
#include "triangularize.c"

/* A gain can magnify what each step rounds, as when a state has decayed with no noise. So samples
 * of those errors go back through the links. Each deviation becomes the sum of its terms. */
static void carry_errors(sf_smoothed before, sf_link link, sf_smoothed after, double precision,
                         index_t step)
{
    index_t m = link.before, n = link.after;
    const real *gain = link.gain, *error_scale = link.error_scale;
    for (index_t j = 0; j < m; j++) {
        index_t place = link.places[j];
        if (place >= 0) {
            before.deviations[j] = after.deviations[place];
            for (int s = 0; s < SF_ERROR_SAMPLES; s++)
                before.errors[s * m + j] = after.errors[s * n + place];
            continue;
        }
        vec terms = {0}, sums[SF_ERROR_SAMPLES] = {0};
        for (index_t k = 0; k < n; k += LANES) {
            vec g = load_span(gain + k, 0, n - k);
            terms = madd(magnitudes(g), load_span(after.deviations + k, 0, n - k), terms);
            unrolled_for (int s = 0; s < SF_ERROR_SAMPLES; s++)
                sums[s] = madd(g, load_span(after.errors + s * n + k, 0, n - k), sums[s]);
        }
        real size = (before.deviations[j] = lane_sum(terms)) + *error_scale++;
        uint64_t bits = scrambled(step * m + j);
        unrolled_for (int s = 0; s < SF_ERROR_SAMPLES; s++)
            before.errors[s * m + j] =
                lane_sum(sums[s]) +
                precision * size * probe_of(bits >> (63 - s) & 1, bits >> 16 * s);
        gain += n;
    }
}

/* out <- W gain', the part that each source of the later state has in those that moved. */
static void project_sources(matrix out, triangle w, sf_link link, real *space)
{
    enum { LEAST_TILED = 3 };
    index_t n = w.n, p = link.moved;
    if (p < LEAST_TILED) {
        for (index_t i = 0; i < n; i++)
            for (index_t a = 0; a < p; a++)
                matrix_row(out, i)[a] = dot(line(w, i) + i, link.gain + a * n + i, n - i);
        return;
    }
    matrix across = matrix_from(&space, n, p);
    for (index_t j = 0; j < n; j++) {
        vector_clear(matrix_row(across, j), p);
        for (index_t a = 0; a < p; a++)
            matrix_row(across, j)[a] = link.gain[a * n + j];
    }
    for (index_t i = 0; i < n; i += SF_SMOOTHED_PANEL) {
        matrix panel = {space, fewer(SF_SMOOTHED_PANEL, n - i), n - i, padded(n - i)};
        block_get(w, (block){i, panel.rows, i, n - i}, space, panel.step);
        multiply((matrix){matrix_row(out, i), panel.rows, p, out.step}, panel,
                 (matrix){matrix_row(across, i), n - i, p, across.step}, false);
    }
}

/* The sources of the parameters that stayed are still a triangle, with those that moved as its last
 * columns. The other sources are added to it as rows. carry_errors must come first. */
static sf_spreads step_back(sf_smoothed before, sf_link link, sf_smoothed after, void *scratch)
{
    index_t m = link.before, n = link.after, p = link.moved, c = m - p;
    real *space = aligned(scratch), *sizes = matrix_from(&space, 1, m).data;
    real *estimate_terms = matrix_from(&space, 1, m).data;
    index_t *order = matrix_from(&space, 1, m).data, *columns = matrix_from(&space, 1, n).data;
    index_t *ends = matrix_from(&space, 1, n).data; /* of each run of parameters that stay, or go */
    matrix extra = matrix_from(&space, n - c + link.sources, m), z = matrix_from(&space, n, p);
    for (index_t i = 0; i < n; i++)
        columns[i] = -1;
    for (index_t j = 0; j < m; j++)
        if (link.places[j] >= 0)
            columns[link.places[j]] = 0;
    for (index_t i = n - 1, kept = c; i >= 0; i--) {
        columns[i] = columns[i] < 0 ? -1 : --kept;
        ends[i] = i + 1 < n && (columns[i] < 0) == (columns[i + 1] < 0) ? ends[i + 1] : i + 1;
    }
    for (index_t j = 0, a = 0; j < m; j++) {
        index_t place = link.places[j];
        vec sum = {0}, terms = {0};
        for (index_t k = 0; place < 0 && k < n; k += LANES) {
            vec term =
                load_span(link.gain + a * n + k, 0, n - k) * load_span(after.x + k, 0, n - k);
            sum += term, terms += magnitudes(term);
        }
        before.x[j] = link.shift[j] + (place < 0 ? lane_sum(sum) : after.x[place]);
        estimate_terms[j] = place < 0 ? lane_sum(terms) : 0;
        order[j] = place < 0 ? c + a++ : columns[place];
    }

    project_sources(z, after.w, link, space);
    memset(extra.data, 0, (size_t)(extra.rows * extra.step) * sizeof(real));
    memset(line(before.w, c) + c, 0, (size_t)(p * (p + 1) / 2) * sizeof(real));
    for (index_t i = 0, l = 0; i < n; i++) {
        real *row = columns[i] < 0 ? matrix_row(extra, l++) : line(before.w, columns[i]);
        for (index_t k = i; k < n; k = ends[k])
            if (columns[k] >= 0)
                copy_numbers(row + columns[k], line(after.w, i) + k, ends[k] - k);
        copy_numbers(row + c, matrix_row(z, i), p);
    }
    for (index_t l = 0; l < link.sources; l++)
        copy_numbers(matrix_row(extra, n - c + l) + c, link.noise + l * p, p);
    if (c == 0 && extra.rows >= m) {
        triangularize_sources(extra, m, space);
        copy(before.w, sf_dense(extra.data, m, extra.step, true));
        make_pivots_positive(before.w);
    } else {
        update(before.w, rows_of(extra), SF_AUTO, space);
    }

    column_norms(before.w, sizes, space);
    if (!reorder_columns(before.w, m, order, sizes, space))
        return (sf_spreads){INFINITY, INFINITY, false};
    sf_spreads spreads = {1, 1, false};
    for (index_t j = 0; j < m; j++) {
        real size = sizes[order[j]], terms = larger(before.deviations[j], size);
        if (!(size <= LARGEST))
            return (sf_spreads){INFINITY, INFINITY, false};
        if (terms > spreads.cancellation * size)
            spreads.cancellation = terms / size;
        if (terms > spreads.pivots * pivot(before.w, j))
            spreads.pivots = terms / pivot(before.w, j);
        before.deviations[j] = size;
        /* An estimate that is a small difference of huge ones has only their digits. */
        real scale = sf_exact_ratio(EPSILON) / 4 * (magnitude(before.x[j]) + size);
        spreads.estimate |= size > 0 && estimate_terms[j] > scale;
    }
    return spreads;
}
#endif
