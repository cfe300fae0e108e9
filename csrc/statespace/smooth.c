/* The backward pass. At each time, the previous sources have given the predicted sources c as
 *
 *     c[t] = shift + M'c[t + 1] + B'e + L'b,
 *
 * where e has unit variance and b is diffuse, and no later observation bears on either. So if c[t +
 * 1] has the smoothed root Z, then c[t] has [Z M; B]. Nothing is inverted or subtracted. */
#ifndef SQRTFILT_STATESPACE_SMOOTH_C
#define SQRTFILT_STATESPACE_SMOOTH_C
#include "../triangle/matrix.c"
#include "../triangle/series.c"
#include "diffuse.c"
#include "results.c"
#include "sources.c"
#include "state.c"

enum { SMOOTHER_MARGIN = 32 }; /* a direction comes back with the errors of both passes */

/* What follows each step's matrices on the tape. */
enum { DIRECTIONS, CARRIED, INDEPENDENT, LOST, WAS_EXACT, COUNTS };

/* Records the prediction, and makes its sources the previous sources. */
INLINE void record_prediction(kalman *s, tape *record)
{
    s->previous = s->n + s->d.rows;
    for (index_t i = 0; i < s->n; i++)
        tape_push(record, submatrix(s->predicted, i, 1, i, s->n - i));
    tape_push(record, submatrix(s->means, MEAN, 1, s->at, s->n));
    tape_push(record, state_part(s, s->d));
    matrix_clear(previous_part(s, s->means));
    for (index_t i = 0; i < s->previous; i++) {
        real *row = (i < s->n ? matrix_row(s->w, i) : matrix_row(s->d, i - s->n)) + s->previous_at;
        for (index_t k = 0; k < s->previous; k += LANES)
            store(row + k, keep(splat(1), lane_numbers() == i - k));
    }
}

/* Records the previous sources after a time update, before which there were `directions`; or after
 * the `last` observation, when all that is left of them is independent or lost. */
INLINE void record_previous(kalman *s, tape *record, index_t directions, bool exact, bool last)
{
    index_t kept = last ? 0 : s->d.rows;
    matrix independent = previous_part(s, last ? s->w : s->spare);
    tape_push(record, submatrix(s->means, MEAN, 1, s->previous_at, s->previous));
    tape_push(record, submatrix(s->w, 0, last ? 0 : s->n, s->previous_at, s->previous));
    tape_push(record, submatrix(s->d, 0, directions, s->previous_at, s->previous));
    tape_push(record, independent);
    tape_push(record, contiguous(s->error_share + kept, 1, directions - kept));
    real *counts = record->top;
    counts[DIRECTIONS] = (real)(s->previous - s->n),
    counts[CARRIED] = last ? 0 : (real)(s->n + kept);
    counts[INDEPENDENT] = (real)independent.rows, counts[LOST] = (real)(directions - kept);
    counts[WAS_EXACT] = exact;
    record->top += COUNTS;
}

typedef struct {
    matrix z, mean, lost; /* of the sources at the later time */
    matrix step;          /* [shift; M; L] */
    matrix sources;       /* [Z M; B] */
    matrix basis;         /* the predicted [x; root; directions] */
    matrix later, top;    /* [the smoothed root at the later time, J], and its triangle */
    real *error_share;    /* of each lost direction */
    real *work;
} smoother;

/* Writes J for time t. If the later root is not a triangle, it becomes one, with J beside it. */
static void put_lagged(smoother *s, const sf_run *run, index_t t, matrix moved, matrix basis)
{
    index_t n = basis.columns;
    matrix both = submatrix(s->later, 0, moved.rows, 0, paneled(n) + n);
    multiply(submatrix(both, 0, moved.rows, paneled(n), n), moved, basis, basis.rows == n);
    if (moved.rows > n) {
        triangularize(s->top, n, both, s->work);
        both = s->top;
        for (index_t i = 0, k = 0; i < n; k += n - i, i++)
            series_store(run->smoothed.root, run->row + t + 1, k, matrix_row(both, i) + i, n - i);
    }
    for (index_t i = 0; i < n; i++)
        series_store(run->lagged, run->row + t, i * n, matrix_row(both, i) + paneled(n), n);
}

/* Writes the smoothed state for time t, and leaves its root in s->later. */
static bool put_smoothed(smoother *s, const sf_model *model, const sf_run *run, index_t t,
                         matrix basis, bool exact)
{
    index_t n = model->n, k = basis.rows;
    matrix root = submatrix(s->later, 0, k, 0, n),
           lost = submatrix(s->sources, 0, s->lost.rows, 0, n);
    real *x = matrix_row(s->mean, 1);
    multiply_from_upper(root, submatrix(s->z, 0, k, 0, k), basis, k == n);
    if (exact) {
        column_sizes(submatrix(basis, 0, n, 0, n), x, s->work);
        matrix_clean(root, x);
    }
    row_times(x, s->mean.data, basis, false);
    for (index_t j = 0; j < n; j += LANES)
        store(x + j, load(x + j) + load(matrix_row(s->basis, 0) + j));
    multiply_directions(lost, s->lost, basis, SMOOTHER_MARGIN * negligible_share(model), s->work);
    if (lost.rows > 0)
        column_sizes(submatrix(basis, 0, n, 0, n), s->work, s->work + padded(n));
    for (index_t l = 0; l < lost.rows; l++)
        drop_within_error(matrix_row(lost, l), s->error_share[l], s->work, n);
    if (k > n) {
        triangularize_copy(s->top, root, submatrix(s->sources, lost.rows, k, 0, n), s->work);
        root = submatrix(s->top, 0, n, 0, n);
    }
    return put_estimates(run->smoothed, run->row + t, x, root, lost, s->work);
}

static sf_status smooth_back(const sf_model *model, const sf_run *run, tape record, real *space,
                             sf_poller *poller)
{
    index_t n = model->n, most = n + model->diffuse, width = paneled(most);
    real *start = space;
    smoother s = {
        .z = matrix_from(&space, width, width),
        .mean = matrix_from(&space, 2, width),
        .lost = matrix_from(&space, model->diffuse, width),
        .step = matrix_from(&space, 1 + most, width),
        .sources = matrix_from(&space, 2 * most, width),
        .basis = matrix_from(&space, 1 + most, width),
        .later = matrix_from(&space, most, 2 * paneled(n)),
        .top = matrix_from(&space, paneled(n), 2 * paneled(n)),
        .error_share = matrix_from(&space, 1, model->diffuse).data,
    };
    vector_clear(start, space - start);
    s.work = space, s.lost.rows = 0;
    for (index_t t = run->count - 1; t >= 0; t--) {
        const real *counts = record.top -= COUNTS;
        index_t k = n + (index_t)counts[DIRECTIONS], carried = (index_t)counts[CARRIED];
        index_t own = (index_t)counts[INDEPENDENT], lost = (index_t)counts[LOST];
        copy_numbers(s.error_share + s.lost.rows, record.top -= lost, lost);
        tape_pop(&record, submatrix(s.sources, carried, own, 0, k));
        tape_pop(&record, submatrix(s.step, 0, 1 + carried + lost, 0, k));
        tape_pop(&record, submatrix(s.basis, 1 + n, k - n, 0, n));
        tape_pop(&record, submatrix(s.basis, 0, 1, 0, n));
        matrix_unpack(submatrix(s.basis, 1, n, 0, n), record.top -= n * (n + 1) / 2, n);
        matrix m = submatrix(s.step, 1, carried, 0, k), basis = submatrix(s.basis, 1, k, 0, n);
        matrix moved = submatrix(s.sources, 0, carried, 0, k);

        multiply_from_upper(moved, submatrix(s.z, 0, carried, 0, carried), m, false);
        if (carried > 0)
            put_lagged(&s, run, t, moved, basis);
        triangularize(s.z, k, submatrix(s.sources, 0, carried + own, 0, k), s.work);
        matrix_flush(submatrix(s.z, 0, k, 0, k));
        row_times(s.work, s.mean.data, m, false);
        for (index_t j = 0; j < k; j += LANES)
            store((real *)s.mean.data + j,
                  unless_cancelled(load(s.work + j) + load((real *)s.step.data + j),
                                   splat(SMALLEST)));
        multiply_directions(s.lost, s.lost, m, SMOOTHER_MARGIN * negligible_share(model), s.work);
        matrix_copy(submatrix(s.lost, s.lost.rows, lost, 0, k),
                    submatrix(s.step, 1 + carried, lost, 0, k));
        s.lost.rows += lost;
        for (index_t l = 0; l < s.lost.rows; l++)
            keep_in_range(matrix_row(s.lost, l), k, k, s.error_share + l);

        if (!put_smoothed(&s, model, run, t, basis, counts[WAS_EXACT] != 0))
            return status(SF_OVERFLOW, t, 0);
        if (interrupted(poller, (double)(6 * k + 96) * (double)((k + 16) * (k + 16))))
            return status(SF_INTERRUPTED, 0, 0);
    }
    return success();
}
#endif
