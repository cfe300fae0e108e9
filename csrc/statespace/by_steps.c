/* The likelihood of each step, and the standardised innovations, from the general steps.
 *
 * While there are diffuse directions, the filter's innovations are rows of a least-squares problem
 * for them. The true innovations are that problem's recursive residuals. */
#ifndef SQRTFILT_STATESPACE_BY_STEPS_C
#define SQRTFILT_STATESPACE_BY_STEPS_C
#include "../triangle/series.c"
#include "collapse.c"

/* s->cleared <- R with a zero row for each dependent column. Returns its rank. */
static index_t clear_information(kalman *s, matrix r)
{
    index_t rank = 0;
    matrix_copy(s->cleared, r);
    clear_dependents(triangle_in(s->cleared), s->model->diffuse, information_history(s), s->work);
    for (index_t l = 0; l < s->model->diffuse; l++) {
        real d = matrix_row(s->cleared, l)[l];
        rank += d != 0, s->blurred |= d != 0 && d < 0x1p-33 * s->error_scale[l];
    }
    return rank;
}

/* Replaces the last entry of each of s->new_rows by its recursive residual, or by NaN if it raises
 * the rank. `before` is the information without them, and is spoilt. */
static void find_recursive_residuals(kalman *s, matrix before)
{
    index_t last = s->model->diffuse, rank = clear_information(s, before);
    for (index_t j = 0; j < s->m; j++) {
        real *row = matrix_row(s->new_rows, j);
        if (!s->used[j])
            continue;
        fold_rows(before, submatrix(s->new_rows, j, 1, 0, last + 1), s->work);
        for (index_t l = 0; l < last; l++) {
            const real *r = matrix_row(s->cleared, l);
            real size = length(r[l], row[l]);
            for (index_t k = l + 1; r[l] != 0 && k <= last; k++)
                row[k] = r[l] / size * row[k] - row[l] / size * r[k];
        }
        index_t old = rank;
        row[last] = (rank = clear_information(s, before)) > old ? NAN : row[last];
    }
}

INLINE real loglike_of(const kalman *s)
{
    return log_likelihood(s->pivots.rest.log + log(s->pivots.part), s->squares, s->terms);
}

/* What it would be if the series ended here. The filter has the numbers from:to, and `spare` has
 * room for as many. */
static real loglike_so_far(const kalman *s, real *from, const real *to, real *spare)
{
    kalman ending = *s;
    copy_numbers(spare, from, to - from);
    finish_directions(&ending);
    copy_numbers(from, spare, to - from);
    return loglike_of(&ending);
}

/* Writes the standardised innovations, and returns the step's likelihood if nothing is diffuse. */
static real put_standardized(const kalman *s, const sf_run *run, index_t t)
{
    real loglike = 0;
    for (index_t j = 0; j < s->m; j++) {
        real z = s->used[j] ? 0 - matrix_row(s->new_rows, j)[s->model->diffuse] : NAN;
        series_put(run->standardized, run->row + t, j, z);
        loglike += s->used[j] ? log_likelihood(log(matrix_row(s->gain, j)[j]), z * z, 1) : 0;
    }
    return loglike;
}
#endif
