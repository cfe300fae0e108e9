/* Observations that may have no noise: telling what is new from what is known already. */
#ifndef SQRTFILT_STATESPACE_EXACT_C
#define SQRTFILT_STATESPACE_EXACT_C
#include "../triangle/matrix.c"
#include "../conditioning/downdate_check.c"
#include "../filter/exact.c"
#include "diffuse.c"
#include "observe.c"
#include "sources.c"
#include "state.c"

enum {
    SURE_MARGIN = 64,         /* a deviation within this many errors is surely rounding error */
    AGREEMENT_MARGIN = 256,   /* and then a residual within this many agrees */
    MOST_CANCELLATION = 1024, /* in an update that is not exact */
};

/* c <- how each direction reaches observation j, given those before it. Returns whether any does.
 */
static bool find_reach(kalman *s, index_t j, real *c)
{
    real *z = s->work, *terms = z + s->at;
    bool any = false;
    for (index_t l = 0; l < s->d.rows; l++) {
        real total = 0;
        copy_numbers(z, matrix_row(s->d, l), s->at);
        row_times(terms, matrix_row(s->d, l) + s->at, s->h, true);
        for (index_t i = 0; i < j; i++)
            total += s->used[i] ? magnitude(take_innovation(s, z, i, s->m)) : 0;
        real error = negligible_share(s->model) * (terms[j] + total * s->sizes[j]);
        any |= (c[l] = magnitude(z[j]) <= error ? 0 : z[j]) != 0;
    }
    return any;
}

/* The first observation that has no noise if b is known, or m. It is INFORMATIVE if it bears on b,
 * through c. `terms` has the sizes of those in each residual, and is negative for an observation
 * with noise of its own. Leaves the residuals given the earlier ones in s->spare_means. */
static index_t first_known(kalman *s, const real *terms, real *c, exact_kind *verdict)
{
    matrix z = submatrix(s->spare_means, 0, MEANS, 0, s->m);
    real moved = 0; /* the standardised innovations so far */
    matrix_copy(z, s->means);
    for (index_t j = 0; j < s->m; j++) {
        if (!s->used[j])
            continue;
        real deviation = matrix_row(s->gain, j)[j], error = 0;
        for (int p = ROOT_ERRORS; p < MEANS; p++)
            error = larger(magnitude(matrix_row(z, p)[j]), error);
        /* Singular matrices may come with errors far larger than the filter's own. */
        real most_error = SAMPLE_MARGIN * error + 4 * s->model->precision * s->sizes[j];
        if (terms[j] >= 0 && deviation <= most_error) {
            *verdict = INFORMATIVE;
            if (find_reach(s, j, c))
                return j;
            real excess = magnitude(matrix_row(z, MEAN)[j]) - root(s->model->precision) * terms[j] -
                          magnitude(matrix_row(z, MEAN_ERROR)[j]) -
                          SURE_MARGIN * s->model->precision * moved * s->sizes[j];
            bool sure = deviation <= SURE_MARGIN * error;
            *verdict = excess <= (sure ? AGREEMENT_MARGIN * error : 0) ? REPEATED : CONTRADICTORY;
            if (sure || *verdict == REPEATED || excess > IMPLAUSIBLE_SIGMAS * deviation)
                return j;
        }
        moved += magnitude(take_innovation(s, matrix_row(z, MEAN), j, s->m));
        for (int p = MEAN + 1; p < MEANS; p++)
            take_innovation(s, matrix_row(z, p), j, s->m);
    }
    return s->m;
}

/* Takes in observation j as an exact relation on b. */
static void constrain_direction(kalman *s, index_t j, const real *c, real *terms)
{
    index_t p = constrain(s, c, s->spare_means, j);
    real shift = magnitude(matrix_row(s->spare_means, MEAN)[j] / c[p]);
    row_times(s->work, matrix_row(s->d, p) + s->at, s->h, true);
    for (index_t i = 0; i < s->m; i++)
        terms[i] += terms[i] >= 0 ? shift * s->work[i] : 0;
    retire_direction(s, p);
    refold(s);
}

/* As reflect_observations, where some may be exact. One that repeats what is known is left out. */
static sf_status reflect_exact(kalman *s, index_t t, real *terms)
{
    matrix w = columns_from(s, s->w, 0), saved = submatrix(s->spare, 0, w.rows, 0, w.columns);
    real *c = s->resolved_sizes;
    matrix_copy(saved, w);
    for (;;) {
        exact_kind verdict;
        reflect_observations(s);
        index_t j = first_known(s, terms, c, &verdict);
        if (j == s->m)
            break;
        if (verdict == CONTRADICTORY)
            return status(SF_CONTRADICTION, t, j);
        /* A constraint has no innovation, and would change those of the earlier observations. */
        for (index_t l = 0; verdict == INFORMATIVE && s->before.data && l < s->d.rows + j; l++)
            if (l < s->d.rows ? c[l] != 0 && !is_unobserved(s, l) : s->used[l - s->d.rows])
                return status(SF_STIFF, t, j);
        if (verdict == INFORMATIVE)
            constrain_direction(s, j, c, terms);
        s->used[j] = false;
        matrix_copy(w, saved);
        load_noise_root(s, t, false);
    }
    matrix_clean(state_part(s, s->w), s->sizes + s->at);
    return success();
}

/* Adds samples of the errors before an update, and fills `terms` for first_known. Returns whether
 * any observation is exact. */
static bool prepare_exact(kalman *s, const real *y, real *terms)
{
    real *x = matrix_row(s->means, MEAN) + s->at;
    bool any = false;
    row_times(terms, x, s->h, true);
    for (index_t j = 0; j < s->m; j++)
        terms[j] += s->used[j] ? magnitude(y[j]) + magnitude(matrix_row(s->means, MEAN)[j]) : 0;
    add_errors(s, 1, MEAN_ERROR, ROOT_ERRORS, 0, s->m, terms);
    add_errors(s, 1, ROOT_ERRORS, MEANS, 0, s->m, s->sizes);
    for (index_t j = 0; j < s->m; j++) {
        any |= s->used[j] && matrix_row(s->gain, j)[j] == 0;
        terms[j] = matrix_row(s->gain, j)[j] == 0 ? terms[j] : -1;
    }
    return any;
}

/* Adds samples of the errors that an update leaves. Only an exact one cancels without bound. */
static void finish_exact(kalman *s, bool exact, const real *before)
{
    real *sizes = s->work, *x = matrix_row(s->means, MEAN) + s->at,
         moved = fmin(root(s->nis), 1 / EPSILON);
    column_sizes(state_part(s, s->w), sizes, sizes + padded(s->n));
    for (index_t j = 0; j < s->n; j++)
        if (exact && sizes[j] == 0) /* it is known exactly, whatever errors it had */
            for (int p = ROOT_ERRORS; p < MEANS; p++)
                matrix_row(s->means, p)[s->at + j] = 0;
        else if (exact || MOST_CANCELLATION * sizes[j] > s->sizes[s->at + j])
            sizes[j] = s->sizes[s->at + j];
        else
            sizes[j] *= MOST_CANCELLATION;
    add_errors(s, 2, ROOT_ERRORS, MEANS, s->at, s->at + s->n, sizes);
    for (index_t j = 0; j < s->n; j++)
        sizes[j] =
            magnitude(x[j]) + magnitude(before[j]) + (exact ? moved * s->sizes[s->at + j] : 0);
    add_errors(s, 2, MEAN_ERROR, ROOT_ERRORS, s->at, s->at + s->n, sizes);
}
#endif
