/* The loop over time. Where the model is constant and nothing is missing, the root comes to change
 * only by rounding; it is then left as it is, and only x moves. */
#ifndef SQRTFILT_STATESPACE_RUN_C
#define SQRTFILT_STATESPACE_RUN_C
#include "../triangle/matrix.c"
#include "../triangle/series.c"
#include "../triangle/storage.c"
#include "collapse.c"
#include "exact.c"
#include "late.c"
#include "observe.c"
#include "predict.c"
#include "results.c"
#include "roots.c"
#include "smooth.c"
#include "sources.c"
#include "state.c"
#include "stiff.c"

static void load_state(kalman *s, const real *state)
{
    index_t n = s->n;
    s->d.rows = (index_t)state[0], s->w.rows = n;
    matrix_copy(submatrix(s->means, MEAN, 1, s->at, n), contiguous(state + 1, 1, n));
    matrix_unpack(state_part(s, s->w), state + 1 + n, n);
    matrix_copy(state_part(s, s->d), contiguous(state + sf_state_size(n, 0), s->d.rows, n));
    if (s->model->exact) {
        column_sizes(state_part(s, s->w), s->sizes, s->work);
        add_errors(s, 0, ROOT_ERRORS, MEANS, s->at, s->at + n, s->sizes);
    }
}

/* Reads y at time t, marks those that are there in s->used, and returns how many. */
INLINE index_t read_observations(kalman *s, sf_series series, index_t t, real *y)
{
    index_t count = 0;
    for (index_t j = 0; j < s->m; j++) {
        real value = series_get(series, t, j);
        count += s->used[j] = value == value;
        y[j] = value == value ? value : 0;
    }
    return count;
}

/* The update with y, of which those in s->used are there; the means hold their residuals. `terms`
 * is scratch for a row. *exact becomes whether any of them was exact. */
static sf_status observe_step(kalman *s, index_t t, const real *y, bool complete, real *terms,
                              bool *exact)
{
    multiply_from_upper(s->w, s->predicted, s->h, false);
    load_noise_root(s, t, complete);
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
        matrix_clear(s->new_rows);
    take_innovations(s);
    if (s->d.rows > 0)
        inform_directions(s, *exact);
    if (s->model->exact)
        finish_exact(s, *exact, terms + s->at);
    return success();
}

/* The largest of the exact observations, and of their deviations. */
typedef struct {
    real value, deviation;
} exact_sizes;

/* Whether the update just made was too sharp for these steps, or its residual so small beside y
 * that it was mostly rounding error. */
INLINE bool is_stiff_step(const kalman *s, index_t t, const real *y, exact_sizes *exact)
{
    triangle errors = sf_packed((real *)at_time(s->model->errors, t), s->m, true);
    for (index_t j = 0; j < s->m; j++) {
        real sigma = pivot(errors, j), deviation = matrix_row(s->gain, j)[j],
             size = magnitude(y[j]);
        if (!s->used[j])
            continue;
        if (sigma == 0)
            *exact = (exact_sizes){larger(size, exact->value), larger(deviation, exact->deviation)};
        if ((sigma > 0 && deviation > sf_stiff_ratio(EPSILON) * sigma) ||
            (deviation > 0 && sf_nearly_exact(size / deviation, 0, EPSILON) &&
             sf_nearly_exact(size / deviation, root(s->squares), EPSILON)))
            return true;
    }
    return false;
}

/* Whether what `resolve` has just found is in doubt. Nearly collinear rows are harmless, until a
 * large residual multiplies their errors, or their weights are `unequal` as well. */
static bool is_stiff_resolution(const kalman *s, bool unequal)
{
    index_t last = s->model->diffuse;
    real e = matrix_row(s->cleared, last)[last] / root(1 + s->terms);
    return (unequal && (s->dropped || s->spread * larger(e, 1) * HALF_DIGITS > 64)) ||
           sf_spoils_estimate(e, EPSILON * s->spread, e, EPSILON);
}

INLINE bool state_is_finite(const kalman *s)
{
    index_t last = s->model->diffuse;
    vec total = splat(0 * s->pivots.rest.log + 0 * matrix_row(s->information, last)[last]);
    for (index_t k = s->at; k < s->at + s->n; k += LANES) {
        total += 0 * load(matrix_row(s->means, MEAN) + k);
        for (index_t l = 0; l < s->d.rows; l++)
            total += 0 * load(matrix_row(s->d, l) + k);
    }
    return !nonzero_lanes(total) && s->squares == s->squares;
}

/* Filters one series, and smooths it if there is a tape. A failure has the time as its row. */
static sf_status run_series(const sf_model *model, const sf_run *run, bool unequal, void *space,
                            sf_poller *poller)
{
    index_t n = model->n, m = model->m;
    real *rest = aligned(space), *beyond = (real *)space + run_space(model);
    bool smooths = run->smoothed.x.data != NULL, by_steps = run->standardized.data != NULL;
    kalman s = kalman_open(model, smooths, &rest);
    matrix root = matrix_from(&rest, paneled(n), n);
    real *y = matrix_from(&rest, 1, m).data, *terms = matrix_from(&rest, 1, s.previous_at).data;
    real *z = matrix_row(s.means, MEAN);
    tape record = {beyond, beyond + run->tape_size};
    bool can_settle =
        !smooths && !(model->f.step || model->h.step || model->noise.step || model->errors.step);
    bool steady = false, plain = false, exact = false; /* of the last step */
    state_estimate filtered = {0};
    exact_sizes exacts = {0};
    root.rows = n;
    vector_clear(y, m);
    load_state(&s, run->start);
    real *end = rest, so_far = 0;
    s.before = by_steps ? matrix_from(&rest, model->diffuse + 1, model->diffuse + 1) : s.before;

    for (index_t t = 0; t < run->count; t++) {
        index_t present = read_observations(&s, run->y, t, y);
        bool moves = t > 0 || run->advance, repeats = steady && present == m,
             diffuse = s.d.rows > 0;
        if (moves && (t <= 1 || model->f.step))
            matrix_copy(s.f, contiguous(at_time(model->f, t - 1), n, n));
        if (t == 0 || model->h.step)
            matrix_copy(s.h, contiguous(at_time(model->h, t), n, m));
        if (moves)
            predict_means(&s, t - 1);
        if (!repeats) {
            index_t directions = s.d.rows;
            if (moves)
                predict_sources(&s, t - 1);
            if (moves && smooths)
                record_previous(&s, &record, directions, exact, false);
            steady = keep_prediction(&s) && plain;
        }
        if (smooths && record.end - record.top < sf_tape_size(n, s.d.rows))
            return status(SF_NO_ROOM, t, 0);
        if (smooths)
            record_prediction(&s, &record);

        expect(&s, t);
        if (run->predicted.x.data && !put_prediction(&s, run, t,
                                                     repeats ? (state_estimate){z, s.predicted, s.d}
                                                             : current_estimate(&s, true, root)))
            return status(SF_OVERFLOW, t, 0);
        real counted = s.terms;
        plain = can_settle && s.d.rows == 0, exact = false;
        for (index_t k = 0; k < m; k += LANES)
            store(z + k, load(z + k) - load(y + k));
        if (repeats) {
            take_innovations(&s);
        } else if (present > 0) {
            sf_status result = observe_step(&s, t, y, present == m, terms, &exact);
            if (result.code != SF_OK)
                return state_is_finite(&s) ? result : status(SF_OVERFLOW, t, 0);
        }
        if (present > 0 && !repeats && is_stiff_step(&s, t, y, &exacts))
            return status(SF_STIFF, t, 0);
        plain &= s.terms - counted == (real)m, steady &= plain;
        if (by_steps)
            run->loglike_steps[run->row + t] = put_standardized(&s, run, t);
        if (by_steps && diffuse) {
            real total = loglike_so_far(&s, aligned(space), end, beyond);
            run->loglike_steps[run->row + t] = total - so_far, so_far = total;
            *run->suspect = s.blurred ? run->count + t : *run->suspect, s.blurred = false;
        }

        if (model->diffuse > 0 && t == run->count - 1)
            finish_directions(&s);
        else if (s.d.rows > 0)
            collapse_if_due(&s, t);
        if (run->filtered.x.data && !repeats)
            filtered = current_estimate(&s, present == 0 && s.w.rows == n, root);
        if (diffuse && (run->filtered.x.data || s.d.rows == 0 || t == run->count - 1) &&
            (is_stiff_resolution(&s, unequal) || (s.ambiguous && t == run->count - 1)))
            return status(SF_STIFF, t, 0);
        if (!state_is_finite(&s) ||
            (run->filtered.x.data && !put_state(&s, run->filtered, run->row + t, filtered)))
            return status(SF_OVERFLOW, t, 0);
        double side = (double)(n + m + s.previous + s.d.rows + 16);
        if (interrupted(poller, side * side * (repeats ? 4 : (double)(2 * n + m + 16))))
            return status(SF_INTERRUPTED, 0, 0);
    }
    if (exacts.deviation > sf_stiff_ratio(EPSILON) * exacts.value)
        return status(SF_STIFF, 0, 0); /* what rounding leaves of a deviation would show beside y */
    *run->loglike = loglike_of(&s);
    if (run->end && run->count > 0)
        save_state(z + s.at, filtered.root, state_part(&s, s.d), run->end);
    if (!smooths || run->count == 0)
        return success();
    record_previous(&s, &record, s.d.rows, exact, true);
    return smooth_back(model, run, record, aligned(space), poller);
}

typedef struct {
    const sf_batch *all;
    deviation_range range;
} batch_context;

static bool has_exact_observations(const sf_model *model, index_t count)
{
    bool exact = false;
    for (index_t t = 0; t < (model->errors.step ? count : 1); t++)
        exact |= first_zero_pivot(sf_packed((real *)at_time(model->errors, t), model->m, true)) <
                 model->m;
    return exact;
}

static sf_status run_member(void *context, index_t item, void *space, sf_poller *poller)
{
    const sf_batch *all = ((batch_context *)context)->all;
    index_t k = all->members[item], state = sf_state_size(all->model->n, all->model->diffuse);
    sf_model model = sf_model_of(all->model, k);
    sf_run run = all->first;
    run.y.data = (char *)run.y.data + k * all->y_apart * (run.y.single ? 4 : 8);
    run.row = k * all->steps, run.start += k * state, run.loglike += k, run.suspect += k;
    run.end = run.end ? run.end + k * state : NULL;
    sf_series *factors[] = {&run.predicted.std, &run.predicted.root, &run.filtered.std,
                            &run.filtered.root, &run.smoothed.std,   &run.smoothed.root,
                            &run.lagged};
    for (sf_series **s = factors; s < factors + 7; s++) {
        index_t bytes = all->steps * (*s)->row_step * ((*s)->single ? 4 : 8);
        (*s)->data = all->places[k] < 0 || !(*s)->data
                         ? NULL
                         : (char *)(*s)->data + (all->places[k] - k) * bytes;
    }
    if (model.exact && model.errors.apart)
        model.exact = has_exact_observations(&model, run.count);
    deviation_range range = model.noise.apart || model.errors.apart || model.h.apart
                                ? model_range(&model, run.count)
                                : ((batch_context *)context)->range;
    bool stiff = is_stiff_run(&model, range, &run);
    bool unequal = range.most > sqrt(sf_stiff_ratio(model.precision)) / 2 * range.least_observed;
    sf_status result = status(SF_STIFF, 0, 0);
    if (!stiff && all->irregular)
        result = run_late(&model, &run, space, poller);
    else if (!stiff)
        result = run_series(&model, &run, unequal, space, poller);
    if (result.code == SF_STIFF && all->irregular)
        all->irregular[k] = true, result = success();
    else if (result.code == SF_STIFF)
        result = run_stiff(&model, &run, space, poller);
    result.row += run.row;
    return result;
}

/* A failure has its row of the results. A tape that is too short gives SF_NO_ROOM. `space` holds
 * run_space numbers, and then the tape. If there is `irregular`, it runs the steps of late.c alone,
 * and needs late_space. */
static sf_status run_batch(const sf_batch *all, void *space, sf_poller *poller)
{
    double side = (double)(all->model->n + all->model->m + 12);
    double products = (double)all->count * (double)all->first.count * side * side * side;
    index_t bytes =
        ((all->irregular ? late_space : run_space)(all->model) + all->first.tape_size) * REAL_BYTES;
    batch_context context = {all, model_range(all->model, all->first.count)};
    return sf_for_each((sf_items){all->count, run_member, NULL, &context, products, bytes}, space,
                       poller);
}
#endif
