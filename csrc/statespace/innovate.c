/* The measurement update. Reflections make
 *
 *     [root of R   0]      [root of H P H' + R   its product with the gain]
 *     [   W H'     W]  ->  [          0                  the new W        ].
 *
 * An observation that is not used keeps its place, as a column of the identity. */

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
        multiply_directions(s->d, state_part(s, s->d), s->h, rounding_share(s->model), s->work);
}

/* s->gain <- the root of R for the observations that are used, and zeros. */
static void lay_noise(kalman *s, index_t t, bool complete)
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
        rank_margin(r, s->m, (sf_history){.roundings = (double)s->m}, true, s->work);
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
            matrix_row(s->news, j)[s->model->diffuse] = e;
            for (index_t p = MEAN + 1; p < s->means.rows; p++)
                take_innovation(s, matrix_row(s->means, p), j, s->riding);
        }
    s->surprise = squares;
    s->squares += s->d.rows > 0 ? 0 : squares;
    multiply_pivots(&s->pivots, sf_dense(s->gain.data, s->m, s->gain.step, true));
}

/* The same for the directions, whose innovations then join those of x as rows for s->known. */
static void inform_directions(kalman *s, bool exact)
{
    index_t width = columns_from(s, s->d, 0).columns;
    real *terms = s->work, *old = terms + s->at;
    real negligible = exact ? negligible_share(s->model) : rounding_share(s->model);
    for (index_t l = 0; l < s->d.rows; l++) {
        real *z = matrix_row(s->d, l), total = 0;
        row_times(terms, z + s->at, s->h, true);
        copy_numbers(old, z + s->at, padded(s->n));
        for (index_t j = 0; j < s->m; j++) {
            real e = matrix_row(s->news, j)[l] = s->used[j] ? take_innovation(s, z, j, width) : 0;
            if (e != 0)
                s->heft[l] = length(s->heft[l], length(e, terms[j] / matrix_row(s->gain, j)[j]));
            total += magnitude(e);
        }
        for (index_t k = s->at; k < s->at + s->n; k += LANES)
            store(z + k,
                  unless_cancelled(load(z + k), negligible * magnitudes(load(terms + k)) +
                                                    4 * EPSILON * total * load(s->sizes + k)));
    }
    fold_rows(s->known, s->news, s->work);
}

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
static index_t first_known(kalman *s, const real *terms, real *c, novelty *verdict)
{
    matrix z = submatrix(s->spare_means, 0, MEANS, 0, s->m);
    real moved = 0; /* the standardised innovations so far */
    matrix_copy(z, s->means);
    for (index_t j = 0; j < s->m; j++) {
        if (!s->used[j])
            continue;
        real spread = matrix_row(s->gain, j)[j], error = 0;
        for (int p = ROOT_ERRORS; p < MEANS; p++)
            error = larger(magnitude(matrix_row(z, p)[j]), error);
        /* Singular matrices may come with errors far larger than the filter's own. */
        real doubtful = 0x1p14 * error + 4 * s->model->precision * s->sizes[j];
        if (terms[j] >= 0 && spread <= doubtful) {
            *verdict = INFORMATIVE;
            if (find_reach(s, j, c))
                return j;
            real excess = magnitude(matrix_row(z, MEAN)[j]) - root(s->model->precision) * terms[j] -
                          magnitude(matrix_row(z, MEAN_ERROR)[j]) -
                          64 * s->model->precision * moved * s->sizes[j];
            bool sure = spread <= 64 * error;
            *verdict = excess <= (sure ? 256 * error : 0) ? REPEATED : CONTRADICTORY;
            if (sure || *verdict == REPEATED || excess > INCREDIBLE * spread)
                return j;
        }
        moved += magnitude(take_innovation(s, matrix_row(z, MEAN), j, s->m));
        for (int p = MEAN + 1; p < MEANS; p++)
            take_innovation(s, matrix_row(z, p), j, s->m);
    }
    return s->m;
}

/* Takes in observation j as an exact relation on b. */
static void spend_direction(kalman *s, index_t j, const real *c, real *terms)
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
    real *c = s->spread;
    matrix_copy(saved, w);
    for (;;) {
        novelty verdict;
        reflect_observations(s);
        index_t j = first_known(s, terms, c, &verdict);
        if (j == s->m)
            break;
        if (verdict == CONTRADICTORY)
            return status(SF_CONTRADICTION, t, j);
        if (verdict == INFORMATIVE)
            spend_direction(s, j, c, terms);
        s->used[j] = false;
        matrix_copy(w, saved);
        lay_noise(s, t, false);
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
         moved = fmin(root(s->surprise), 1 / EPSILON);
    column_sizes(state_part(s, s->w), sizes, sizes + padded(s->n));
    for (index_t j = 0; j < s->n; j++)
        if (exact && sizes[j] == 0) /* it is known exactly, whatever errors it had */
            for (int p = ROOT_ERRORS; p < MEANS; p++)
                matrix_row(s->means, p)[s->at + j] = 0;
        else if (exact || 1024 * sizes[j] > s->sizes[s->at + j])
            sizes[j] = s->sizes[s->at + j];
        else
            sizes[j] *= 1024;
    add_errors(s, 2, ROOT_ERRORS, MEANS, s->at, s->at + s->n, sizes);
    for (index_t j = 0; j < s->n; j++)
        sizes[j] =
            magnitude(x[j]) + magnitude(before[j]) + (exact ? moved * s->sizes[s->at + j] : 0);
    add_errors(s, 2, MEAN_ERROR, ROOT_ERRORS, s->at, s->at + s->n, sizes);
}

/* The update with y, of which those in s->used are there; the means hold their residuals. `terms`
 * is scratch for a row. *exact becomes whether any of them was exact. */
static sf_status innovate(kalman *s, index_t t, const real *y, bool complete, real *terms,
                          bool *exact)
{
    multiply_from_upper(s->w, s->predicted, s->h, false);
    lay_noise(s, t, complete);
    if (s->model->exact || s->d.rows > 0)
        measure_terms(s);
    *exact = s->model->exact && prepare_exact(s, y, terms);
    if (s->model->exact)
        copy_numbers(terms + s->at, matrix_row(s->means, MEAN) + s->at, s->n);
    if (*exact) {
        sf_status result = reflect_exact(s, t, terms);
        if (result.code != SF_OK)
            return result;
    } else {
        reflect_observations(s);
    }
    if (s->d.rows > 0)
        matrix_clear(s->news);
    take_innovations(s);
    if (s->d.rows > 0)
        inform_directions(s, *exact);
    if (s->model->exact)
        finish_exact(s, *exact, terms + s->at);
    return success();
}
