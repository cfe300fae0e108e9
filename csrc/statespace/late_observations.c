/* Making the observations of a step independent, in their order; and if they are many, few.
 *
 * The work on H and R is kept for as long as they and the gaps stay the same. */
#ifndef SQRTFILT_STATESPACE_LATE_OBSERVATIONS_C
#define SQRTFILT_STATESPACE_LATE_OBSERVATIONS_C
#include "late_state.c"
#include "roots.c"

/* x <- what is left of each entry, given the noise of the earlier ones. */
static void subtract_shared_noise(late_filter *f, real *x, real *terms)
{
    for (index_t j = 0; terms && j < f->m; j++)
        terms[j] = magnitude(x[j]);
    for (index_t j = 0; j < f->m; j++) {
        const real *row = matrix_row(f->root, j);
        if (terms)
            x[j] = plainly_zero_or_not(splat(x[j]), splat(terms[j]), &f->regular)[0];
        real share = f->present[j] ? x[j] / row[j] : 0;
        for (index_t k = j + 1; share != 0 && k < f->m; k++)
            x[k] -= share * row[k];
        for (index_t k = j + 1; terms && k < f->m; k++)
            terms[k] += magnitude(share * row[k]);
    }
}

/* Fills f->seen.sigmas, and from column 1 on, f->design. */
static void separate_noise(late_filter *f, index_t t)
{
    index_t m = f->m;
    triangle errors = sf_packed((real *)at_time(f->model->errors, t), m, true);
    if (f->model->correlated) {
        matrix_unpack(f->root, errors.data, m);
        errors = sf_dense(f->root.data, m, f->root.step, true);
        for (index_t j = 0; j < m; j++)
            if (!f->present[j])
                clear_row(errors, j, f->reflectors.data);
    }
    for (index_t j = 0; j < m; j++) {
        f->seen.sigmas[j] = pivot(errors, j);
        for (index_t i = 0; f->model->correlated && f->present[j] && i <= j; i++)
            f->regular &= pivot(errors, j) > 0x1p-10 * magnitude(line(errors, i)[j]);
    }
    for (index_t i = 0; (f->model->correlated || f->reduced) && f->regular && i < f->n; i++) {
        real *row = matrix_row(f->design, i);
        vector_clear(row, m + 1);
        copy_numbers(row + 1, at_time(f->model->h, t) + i * m, m);
        if (f->model->correlated)
            subtract_shared_noise(f, row + 1, f->reflectors.data);
    }
}

/* The QR factorisation of the whitened H leaves n rows, and the reflections for y. */
static void reduce_design(late_filter *f)
{
    for (index_t i = 0; i < f->n; i++)
        for (index_t j = 0; j < f->m; j++)
            matrix_row(f->design, i)[1 + j] /= f->seen.sigmas[j];
    for (index_t i = 0; i < f->n; i++)
        f->taus[i] = shorten_row(f->design, i, matrix_row(f->reflectors, i)).tau;
}

/* Fills f->seen with the observations at time t; NaN is missing. If it `may_reduce` them, it counts
 * in the likelihood what that leaves out. */
INLINE void read_scalar_observations(late_filter *f, sf_series series, index_t t, bool may_reduce)
{
    const sf_model *model = f->model;
    const real *offset = at_time(model->obs_offset, t);
    index_t m = f->m;
    real *y = f->seen.y;
    bool complete = true, same = f->prepared && !model->h.step && !model->errors.step;
    for (index_t j = 0; j < m; j++) {
        real value = series_get(series, t, j);
        same &= !model->correlated || f->present[j] == (value == value);
        complete &= f->present[j] = value == value, y[j] = offset[j] - value;
    }
    bool reduces = may_reduce && complete && f->live == 0;
    if (!same || reduces != f->reduced) {
        f->prepared = true, f->reduced = reduces, f->seen.rows = f->h;
        separate_noise(f, t);
        if (reduces)
            reduce_design(f);
        f->seen.count = reduces ? f->n : m;
        if (f->regular && (reduces || model->correlated))
            f->regular = sparse_transpose(f->seen.rows = f->combined,
                                          submatrix(f->design, 0, f->n, 1, f->seen.count));
    }
    if (model->correlated && f->regular)
        subtract_shared_noise(f, y, NULL);
    if (!reduces)
        return;
    for (index_t j = m; j > 0; j--) {
        y[j] = y[j - 1] / f->seen.sigmas[j - 1];
        multiply_deviation(f, f->seen.sigmas[j - 1]);
    }
    for (index_t j = m + 1; j < padded(m + 1); j++)
        y[j] = 0;
    f->regular &= span_square(y, 1, m + 1) <= MOST_SIGMAS * MOST_SIGMAS;
    for (index_t i = 0; i < f->n; i++)
        if (f->taus[i] != 0)
            reflect_row(y, (reflection){matrix_row(f->reflectors, i), f->taus[i], 0, i + 1, m + 1});
    f->squares += span_square(y, f->n + 1, m + 1), f->terms += (real)(m - f->n);
    memmove(y, y + 1, (size_t)f->n * sizeof(real));
}
#endif
