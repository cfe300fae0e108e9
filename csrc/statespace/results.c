/* Writing estimates to the results. */
#ifndef SQRTFILT_STATESPACE_RESULTS_C
#define SQRTFILT_STATESPACE_RESULTS_C
#include "../triangle/matrix.c"
#include "../triangle/series.c"
#include "../triangle/storage.c"
#include "collapse.c"
#include "sources.c"
#include "state.c"

/* Writes an estimate with that triangular root. A state that one of the directions reaches is
 * undetermined. Returns whether the rest is finite. Scratch: two vectors. */
static bool put_estimates(sf_estimates out, index_t row, const real *x, matrix u, matrix directions,
                          real *work)
{
    index_t n = u.columns;
    real *std = work, *means = work + padded(n);
    vec total = {0};
    if (out.std.data)
        column_sizes(u, std, means);
    for (index_t k = 0; k < n; k += LANES) {
        vec reach = {0}, size = out.std.data ? load(std + k) : splat(0);
        for (index_t l = 0; l < directions.rows; l++)
            reach += magnitudes(load(matrix_row(directions, l) + k));
        vec largest = keep(maxima(size, magnitudes(load(x + k))), reach == 0);
        total += 0 * (size + load(x + k)) + keep(splat(1), largest > FLT_MAX) * (real)out.x.single;
        store(means + k, load(x + k) + keep(splat(NAN), reach != 0));
        store(std + k, size + keep(splat(INFINITY), reach != 0));
    }
    series_store(out.x, row, 0, means, n);
    series_store(out.std, row, 0, std, n);
    for (index_t i = 0, k = 0; i < n; k += n - i, i++)
        series_store(out.root, row, k, matrix_row(u, i) + i, n - i);
    return !nonzero_lanes(total);
}

static void save_state(const real *x, matrix root, matrix directions, real *state)
{
    index_t n = root.columns;
    state[0] = (real)directions.rows;
    copy_numbers(state + 1, x, n);
    copy(sf_packed(state + 1 + n, n, true), sf_dense(root.data, n, root.step, true));
    for (index_t l = 0; l < directions.rows; l++)
        copy_numbers(state + sf_state_size(n, l), matrix_row(directions, l), n);
}

/* An estimate as results show it: [y | the state] in `x`, and in the directions still unknown. */
typedef struct {
    const real *x;
    matrix root, unknown;
} state_estimate;

/* From the sources in W, which may be `triangular` already. `root` is room for the result. */
static state_estimate current_estimate(kalman *s, bool triangular, matrix root)
{
    state_estimate out = {s->means.data, state_part(s, s->w), s->d};
    matrix sources = submatrix(s->spare, 0, s->w.rows, 0, s->previous_at);
    if (s->d.rows > 0 || !triangular)
        matrix_copy(state_part(s, sources), out.root);
    if (s->d.rows > 0) {
        resolve(s);
        out.x = memcpy(s->spare_means.data, out.x, (size_t)s->previous_at * sizeof(real));
        out.unknown = submatrix(s->d, s->model->diffuse, 0, 0, s->previous_at);
        gather(s, s->spare_means.data, &sources, &out.unknown);
    }
    if (sources.rows > s->w.rows || !triangular)
        triangularize(out.root = root, s->n, state_part(s, sources), s->work);
    return out;
}

static bool put_state(kalman *s, sf_estimates out, index_t row, state_estimate e)
{
    return put_estimates(out, row, e.x + s->at, e.root, state_part(s, e.unknown), s->work);
}

static bool put_prediction(kalman *s, const sf_run *run, index_t t, state_estimate e)
{
    for (index_t j = 0; j < s->m; j++) {
        real value = e.x[j];
        for (index_t l = 0; l < e.unknown.rows; l++)
            value = matrix_row(e.unknown, l)[j] != 0 ? NAN : value;
        series_put(run->expected, run->row + t, j, value);
    }
    return put_state(s, run->predicted, run->row + t, e);
}
#endif
