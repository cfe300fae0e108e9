/* The measurement update. Reflections make
 *
 *     [root of R   0]      [root of H P H' + R   its product with the gain]
 *     [   W H'     W]  ->  [          0                  the new W        ].
 *
 * An observation that is not used keeps its place, as a column of the identity. */
#ifndef SQRTFILT_STATESPACE_OBSERVE_C
#define SQRTFILT_STATESPACE_OBSERVE_C
#include "../triangle/matrix.c"
#include "../triangle/measure.c"
#include "../update/update.c"
#include "by_steps.c"
#include "diffuse.c"
#include "roots.c"
#include "sources.c"
#include "state.c"

/* Fills the first columns of the means with H x, with its offset. */
INLINE void expect(kalman *s, index_t t)
{
    const real *offset = at_time(s->model->obs_offset, t);
    for (index_t p = 0; p < s->means.rows; p++)
        row_times(matrix_row(s->means, p), matrix_row(s->means, p) + s->at, s->h, false);
    real *z = matrix_row(s->means, MEAN);
    for (index_t k = 0; k < s->m; k += LANES)
        store(z + k, load(z + k) + load_span(offset + k, 0, s->m - k));
    if (s->d.rows > 0)
        multiply_directions(s->d, state_part(s, s->d), s->h, sum_error(s->n), s->work);
}

/* s->gain <- the root of R for the observations that are used, and zeros. */
static void load_noise_root(kalman *s, index_t t, bool complete)
{
    matrix gain = columns_from(s, s->gain, 0);
    triangle r = sf_dense(gain.data, s->m, gain.step, true);
    matrix_unpack(gain, at_time(s->model->errors, t), s->m);
    for (index_t j = 0; j < s->m && !complete; j++)
        if (!s->used[j]) {
            clear_row(r, j, s->work);
            for (index_t i = 0; i < j; i++)
                line(r, i)[j] = 0;
        }
    if (!complete && s->model->exact)
        clear_dependent_sources(r, (sf_history){.roundings = (double)s->m}, s->work);
}

/* s->sizes <- those of the terms in each observation, and the predicted deviations. */
static void measure_terms(kalman *s)
{
    column_sizes(s->predicted, s->sizes + s->at, s->work);
    row_times(s->sizes, s->sizes + s->at, s->h, true);
    column_sizes(submatrix(s->gain, 0, s->m, 0, s->m), s->work, s->work + s->at);
    for (index_t k = 0; k < s->m; k += LANES)
        store(s->sizes + k, load(s->sizes + k) + load(s->work + k));
}

INLINE void reflect_observations(kalman *s)
{
    for (index_t j = 0; j < s->m; j++)
        if (!s->used[j]) {
            for (index_t i = 0; i < s->w.rows; i++)
                matrix_row(s->w, i)[j] = 0;
            for (index_t i = 0; i <= j; i++)
                matrix_row(s->gain, i)[j] = i == j;
        }
    reflect_sources(s->gain, s->m, columns_from(s, s->w, 0), s->work);
}

/* Takes in observation j, given those before it. Returns its standardised innovation. */
INLINE real take_innovation(const kalman *s, real *z, index_t j, index_t width)
{
    const real *row = matrix_row(s->gain, j);
    real e = z[j] / row[j];
    for (index_t k = j - j % LANES; k < width; k += LANES)
        store(z + k, msub(splat(e), load(row + k), load(z + k)));
    return e;
}

/* Moves the means by the gain, and adds to the likelihood. */
INLINE void take_innovations(kalman *s)
{
    index_t width = columns_from(s, s->means, 0).columns;
    real squares = 0;
    for (index_t j = 0; j < s->m; j++)
        if (s->used[j]) {
            real e = take_innovation(s, matrix_row(s->means, MEAN), j, width);
            squares = fused(e, e, squares), s->terms++;
            matrix_row(s->new_rows, j)[s->model->diffuse] = e;
            for (index_t p = MEAN + 1; p < s->means.rows; p++)
                take_innovation(s, matrix_row(s->means, p), j, s->previous_at);
        }
    s->nis = squares;
    s->squares += s->d.rows > 0 ? 0 : squares;
    multiply_pivots(&s->pivots, sf_dense(s->gain.data, s->m, s->gain.step, true));
}

/* The same for the directions, whose innovations then join those of x as rows for s->information.
 */
static void inform_directions(kalman *s, bool exact)
{
    index_t width = columns_from(s, s->d, 0).columns;
    real *terms = s->work, *old = terms + s->at;
    real negligible = exact ? negligible_share(s->model) : sum_error(s->n);
    for (index_t l = 0; l < s->d.rows; l++) {
        real *z = matrix_row(s->d, l), total = 0;
        row_times(terms, z + s->at, s->h, true);
        copy_numbers(old, z + s->at, padded(s->n));
        for (index_t j = 0; j < s->m; j++) {
            real e = matrix_row(s->new_rows, j)[l] =
                s->used[j] ? take_innovation(s, z, j, width) : 0;
            if (e != 0)
                s->error_scale[l] =
                    length(s->error_scale[l], length(e, terms[j] / matrix_row(s->gain, j)[j]));
            total += magnitude(e);
        }
        for (index_t k = s->at; k < s->at + s->n; k += LANES)
            store(z + k,
                  unless_cancelled(load(z + k), negligible * magnitudes(load(terms + k)) +
                                                    4 * EPSILON * total * load(s->sizes + k)));
    }
    if (s->before.data)
        matrix_copy(s->before, s->information);
    fold_rows(s->information, s->new_rows, s->work);
    if (s->before.data)
        find_recursive_residuals(s, s->before);
}
#endif
