/* The time update: the sources [the root of G Q G'; W F'] are reflected into a new triangle. */
#ifndef SQRTFILT_STATESPACE_PREDICT_C
#define SQRTFILT_STATESPACE_PREDICT_C
#include "../triangle/matrix.c"
#include "diffuse.c"
#include "roots.c"
#include "sources.c"
#include "state.c"

INLINE void predict_means(kalman *s, index_t t)
{
    const real *offset = at_time(s->model->state_offset, t);
    real *moved = s->work, *sizes = moved + padded(s->n);
    if (s->model->exact)
        row_times(sizes, matrix_row(s->means, MEAN) + s->at, s->f, true);
    for (index_t p = 0; p < s->means.rows; p++) {
        real *x = matrix_row(s->means, p) + s->at;
        row_times(moved, x, s->f, false);
        for (index_t k = 0; k < s->n; k += LANES) {
            vec v = load(moved + k) + load_span(offset + k, 0, p == MEAN ? s->n - k : 0);
            store(x + k, unless_cancelled(v, splat(SMALLEST)));
        }
    }
    if (s->model->exact)
        add_errors(s, 0, MEAN_ERROR, ROOT_ERRORS, s->at, s->at + s->n, sizes);
}

/* Leaves the new root in the first n rows of W, and in s->spare the previous sources' part in those
 * that no longer reach the state. Retired directions follow those in s->d. */
static void predict_sources(kalman *s, index_t t)
{
    index_t n = s->n;
    s->spare.rows = s->w.rows;
    matrix moved = columns_from(s, s->spare, s->at), top = columns_from(s, s->w, s->at);
    if (s->model->exact) {
        column_sizes(state_part(s, s->w), s->sizes, s->work);
        row_times(s->work, s->sizes, s->f, true);
        add_errors(s, 0, ROOT_ERRORS, MEANS, s->at, s->at + n, s->work);
    }
    multiply(moved, state_part(s, s->w), s->f, false);
    matrix_copy(previous_part(s, s->spare), previous_part(s, s->w));
    if (s->d.rows > 0)
        predict_directions(s, moved);
    matrix_unpack(top, at_time(s->model->noise, t), n);
    matrix_clear(submatrix(top, n, s->previous ? paneled(n) - n : 0, 0, top.columns));
    reflect_sources(top, n, moved, s->work);
    s->w.rows = n;
}

#define STEADY (8 * EPSILON) /* the share by which rounding alone changes a column in a step */

/* Copies the new root to s->predicted, and returns whether that changed it only by rounding. */
INLINE bool keep_prediction(kalman *s)
{
    matrix u = state_part(s, s->w);
    bool same = true;
    matrix_flush(u);
    for (index_t k = 0; k < s->n; k += LANES) {
        vec change = {0}, size = {0};
        for (index_t i = 0; i < fewer(k + LANES, s->n); i++) {
            vec v = load(matrix_row(u, i) + k);
            change += magnitudes(v - load(matrix_row(s->predicted, i) + k)), size += magnitudes(v);
            store(matrix_row(s->predicted, i) + k, v);
        }
        same &= !any_lane(~(change <= STEADY * size));
    }
    return same;
}
#endif
