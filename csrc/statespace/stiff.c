/* The filter and smoother for a stiff model, in tracked numbers. The steps are those of run.c and
 * smooth.c, and so are the columns: [ y - its observed value | the state | the previous sources ].
 * Exact observations and diffuse directions need no rules of their own here. */
#ifndef SQRTFILT_STATESPACE_STIFF_C
#define SQRTFILT_STATESPACE_STIFF_C
#include "../stiff/observe.c"
#include "results.c"
#include "roots.c"

/* The least and the largest deviations in a model. One of R counts in the units of the state. */
typedef struct {
    real least, least_observed, most;
} deviation_range;

INLINE void include_deviation(deviation_range *range, real deviation, bool observed)
{
    if (!(deviation > 0 && deviation <= LARGEST))
        return;
    range->least = fmin(range->least, deviation), range->most = fmax(range->most, deviation);
    range->least_observed =
        observed ? fmin(range->least_observed, deviation) : range->least_observed;
}

static void include_sources(deviation_range *range, const real *root, index_t n)
{
    for (index_t i = 0; i < n; root += n - i, i++)
        include_deviation(range, vector_abs_sum(root, n - i), false);
}

static deviation_range model_range(const sf_model *model, index_t count)
{
    index_t n = model->n, m = model->m;
    deviation_range range = {INFINITY, INFINITY, 0};
    for (index_t t = 0; t < (model->noise.step ? count - 1 : 1); t++)
        include_sources(&range, at_time(model->noise, t), n);
    for (index_t t = 0; t < (model->errors.step || model->h.step ? count : 1); t++)
        for (index_t j = 0; j < m; j++) {
            real size = 0;
            for (index_t i = 0; i < n; i++)
                size = larger(size, magnitude(at_time(model->h, t)[i * m + j]));
            triangle errors = sf_packed((real *)at_time(model->errors, t), m, true);
            include_deviation(&range, pivot(errors, j) / size, true);
            for (index_t i = 0; model->correlated && i < j;
                 i++) /* the noise that it shares with the earlier ones */
                range.most =
                    size > 0 ? fmax(range.most, magnitude(line(errors, i)[j]) / size) : range.most;
        }
    return range;
}

/* Whether the variances alone show that a run is stiff. Beside noisy observations, a light source
 * matters only once it nears the rounding error of a heavy one. A given P0 is judged by its
 * diagonal, since its root can be no more accurate than that. */
static bool is_stiff_run(const sf_model *model, deviation_range range, const sf_run *run)
{
    triangle root = sf_packed((real *)run->start + 1 + model->n, model->n, true);
    if (run->advance)
        include_sources(&range, root.data, root.n);
    for (index_t j = 0; j < root.n; j++) {
        real size = 0;
        for (index_t i = 0; i <= j; i++)
            size = larger(size, magnitude(line(root, i)[j]));
        include_deviation(&range, size, false);
    }
    double ratio = sf_stiff_ratio(model->exact || model->diffuse ? model->precision : EPSILON);
    if (model->exact && model->diffuse) /* a direction may cancel to its square, and stay real */
        ratio = fmin(ratio, 1 / sqrt(2 * NEGLIGIBLE));
    return range.most > ratio * (model->exact ? range.least : range.least_observed) ||
           range.most > sf_exact_ratio(EPSILON) / 16 * range.least ||
           sf_nearly_exact(vector_abs_sum(run->start + 1, root.n) / range.least_observed, 0,
                           EPSILON);
}

typedef struct {
    tracker t;
    const sf_model *model;
    index_t n, m;
    pile w, moved; /* the sources, and after them the mean; and the same after a transition */
    pile top;      /* a triangle */
    pile spare, f, h;
    matrix root, directions, x; /* for put_estimates */
    real *work;
} stiff_kalman;

static stiff_kalman stiff_open(const sf_model *model, bool smooths, real *space, sf_poller *poller)
{
    index_t n = model->n, m = model->m, rows = 2 * n + m + 1, width = m + n + smooths * n;
    stiff_kalman s = {.model = model, .n = n, .m = m};
    tracker_open(&s.t, (pile){0}, poller);
    s.root = matrix_from(&space, n, n), s.directions = matrix_from(&space, n, n);
    s.x = matrix_from(&space, 1, n), s.work = matrix_from(&space, 2, n + m).data;
    vector_clear(s.root.data, space - (real *)s.root.data);
    s.w = pile_from(&space, rows, width), s.moved = pile_from(&space, rows, width);
    s.spare = pile_from(&space, rows, m + 2 * n), s.top = pile_from(&space, n + m, m + 2 * n);
    s.f = pile_from(&space, n + 1, n), s.h = pile_from(&space, n + 1, m);
    return s;
}

/* out <- [the matrix; the offset] */
static void load_map(pile out, const real *matrix, const real *offset, double precision)
{
    track(subpile(out, 0, out.rows - 1, 0, out.columns), matrix, NULL, precision);
    track(subpile(out, out.rows - 1, 1, 0, out.columns), offset, NULL, precision);
}

/* out <- out + A B, where the last row of A is a mean, and that of B its offset. */
static void apply_map(tracker *t, pile out, pile a, pile b)
{
    add_product(t, out, a, b);
    add_multiple(t, pile_row(out, a.rows - 1), exactly(1), pile_row(b, a.columns), b.columns);
}

/* The triangle in the first n columns of `rows`, which are kept. The others ride along. */
static pile triangle_of(stiff_kalman *s, pile rows)
{
    pile copy = subpile(s->spare, 0, rows.rows, 0, rows.columns);
    pile top = subpile(s->top, 0, s->n, 0, rows.columns);
    copy_pile(copy, rows), clear_pile(top);
    fold_pile(&s->t, top, copy, 0);
    return top;
}

INLINE bool is_blurred(const tracked *pivot, double precision)
{
    return pivot->at[0] != 0 &&
           error_of(pivot) > most_error_share(precision) * 16 * magnitude(pivot->at[0]);
}

/* Whether a state's triangle has lost half its digits: if the errors of an entry are large beside
 * its column, and more than the rounding of its row. */
static bool has_lost_sources(stiff_kalman *s, pile top)
{
    index_t n = s->n;
    real most = 16 * most_error_share(s->model->precision), *columns = s->work;
    real rounding = larger(0x1p-30, 256 * s->model->precision);
    bool lost = false;
    for (index_t j = 0; j < n; j++) {
        columns[j] = 0;
        for (index_t i = 0; i <= j; i++) {
            real entry = magnitude(pile_row(top, i)[j].at[0]);
            columns[j] = entry > 0 && top.infinite[i] ? INFINITY : larger(entry, columns[j]);
        }
    }
    for (index_t i = 0; i < n; i++) {
        real row = 0;
        for (index_t j = i; j < n && !top.infinite[i]; j++)
            row = larger(magnitude(pile_row(top, i)[j].at[0]), row);
        for (index_t j = i; j < n && row > 0; j++)
            lost |= columns[j] > 0 &&
                    error_of(pile_row(top, i) + j) > larger(most * columns[j], rounding * row);
    }
    return lost;
}

/* Leaves the mean, the finite sources and the directions in s->x, s->root and s->directions. */
static bool put_tracked(stiff_kalman *s, sf_estimates out, index_t row, tracked *mean, pile top)
{
    s->directions.rows = 0;
    matrix_clear(s->root);
    for (index_t i = 0; i < s->n; i++) {
        real *to = top.infinite[i] ? matrix_row(s->directions, s->directions.rows++)
                                   : matrix_row(s->root, i);
        for (index_t j = 0; j < s->n; j++)
            to[j] = pile_row(top, i)[j].at[0];
        matrix_row(s->x, 0)[i] = mean[i].at[0];
    }
    return put_estimates(out, row, s->x.data, s->root, s->directions, s->work);
}

static void tape_push_pile(tape *record, pile a)
{
    copy_pile(pile_from(&record->top, a.rows, a.columns), a);
}

static pile tape_pop_pile(tape *record, index_t rows, index_t columns)
{
    real *start = record->top -= sf_pile_size(rows, columns);
    return pile_at(start, rows, columns);
}

/* Makes s->w the triangle of s->moved, with its mean, and no other rows. If there is a record, the
 * previous sources go on it, as [M; shift] and as the triangle B. */
static void settle_sources(stiff_kalman *s, tape *record, bool last)
{
    index_t n = s->n, m = s->m, rows = s->w.rows - 1, width = s->w.columns - m;
    pile top = subpile(s->w, 0, n, m, width), moved = subpile(s->moved, 0, rows, m, width);
    tracked *mean = pile_row(s->w, rows) + m;
    clear_pile(s->w);
    memcpy(mean, pile_row(moved, rows), (size_t)width * sizeof(tracked));
    if (!last)
        fold_pile(&s->t, top, moved, 0);
    /* The mean along a diffuse direction means nothing, but could swamp the rest. */
    for (index_t j = 0; j < n; j++)
        if (top.infinite[j])
            eliminate_entry(&s->t, mean + j, pile_row(top, j) + j, n - j, width - j);
    if (!record)
        return;
    tape_push_pile(record, subpile(top, 0, n, n, n));
    tape_push_pile(record, subpile(s->w, rows, 1, m + n, n));
    tape_push_pile(record, triangle_of(s, subpile(moved, 0, rows, n, n)));
}

static void predict_tracked(stiff_kalman *s, index_t t)
{
    const sf_model *model = s->model;
    index_t n = s->n, m = s->m, rows = s->w.rows;
    if (t <= 0 || model->f.step || model->state_offset.step)
        load_map(s->f, at_time(model->f, t), at_time(model->state_offset, t), model->precision);
    copy_pile(s->moved, s->w);
    for (index_t i = 0; i < rows; i++)
        memset(pile_row(s->moved, i), 0, (size_t)(m + n) * sizeof(tracked));
    apply_map(&s->t, subpile(s->moved, 0, rows, m, n), subpile(s->w, 0, rows, m, n), s->f);
    track_root(subpile(s->moved, n + m, n, m, n), at_time(model->noise, t), model->precision,
               s->work);
}

/* Records the prediction, and makes its sources the previous sources. */
static void record_tracked(stiff_kalman *s, tape *record)
{
    index_t n = s->n, m = s->m, last = s->w.rows - 1;
    tape_push_pile(record, subpile(s->w, 0, n, m, n));
    tape_push_pile(record, subpile(s->w, last, 1, m, n));
    memset(pile_row(s->w, last) + m + n, 0, (size_t)n * sizeof(tracked));
    for (index_t i = 0; i < n; i++) {
        tracked *row = pile_row(s->w, i) + m;
        memset(row + n, 0, (size_t)n * sizeof(tracked));
        row[n + i].at[0] = row[i].at[0] != 0;
    }
}

/* Takes in y at time t, whose expectation is in the mean. */
static sf_status observe_tracked_step(stiff_kalman *s, const sf_run *run, index_t t, real *loglike)
{
    index_t n = s->n, m = s->m, width = s->w.columns;
    pile w = subpile(s->w, 0, n + m, 0, width), top = subpile(s->top, 0, m, 0, width);
    tracked *mean = pile_row(s->w, s->w.rows - 1);
    real *terms = s->work;
    track_root(subpile(w, n, m, 0, m), at_time(s->model->errors, t), s->model->precision, s->work);
    clear_pile(top);
    for (index_t j = 0; j < m; j++) {
        tracked y = given(series_get(run->y, t, j), s->model->precision, j);
        terms[j] = magnitude(y.at[0]);
        for (index_t i = 0; i < n; i++)
            terms[j] += magnitude(mean[m + i].at[0] * pile_row(s->h, i)[j].at[0]);
        if (!isnan(terms[j]))
            add_multiple(&s->t, mean + j, exactly(-1), &y, 1);
    }
    for (index_t j = 0; j < m; j++) {
        if (run->standardized.data)
            series_put(run->standardized, run->row + t, j, NAN);
        if (isnan(series_get(run->y, t, j)))
            continue;
        fold_column(&s->t, top, j, w, m + n);
        tracked *gain = pile_row(top, j) + j;
        if (gain->at[0] == 0 && !agrees(mean[j], terms[j], s->model->precision))
            return status(SF_CONTRADICTION, t, j);
        if (gain->at[0] == 0)
            continue;
        if (is_blurred(gain, s->model->precision))
            *run->suspect = run->count + t;
        real z = top.infinite[j] ? 0 : significant(mean[j], gain->at[0]) / gain->at[0];
        real error = top.infinite[j] || terms[j] == 0 ? 0 : error_of(mean + j);
        if (16 * error > gain->at[0] && error > 0x1p16 * s->model->precision * terms[j])
            *run->suspect = run->count + t; /* the residual is lost, and not by y's own rounding */
        *loglike += log_likelihood(log(gain->at[0]), z * z, !top.infinite[j]);
        if (run->standardized.data && !top.infinite[j])
            series_put(run->standardized, run->row + t, j, 0 - z);
        real slack = s->t.slack, y = series_get(run->y, t, j), before = 0, after = 0;
        for (index_t i = 0; i < n; i++)
            before += magnitude(mean[m + i].at[0] * pile_row(s->h, i)[j].at[0]);
        eliminate_entry(&s->t, mean + j, gain, m + n - j, width - j);
        s->t.slack = slack;
        for (index_t i = 0; i < n; i++)
            after += term_of(pile_row(s->h, i) + j, mean[m + i]);
        triangle errors = sf_packed((real *)at_time(s->model->errors, t), m, true);
        if (*run->suspect < 0 &&
            has_lost_mean(mean + m, subpile(w, 0, n + m, m, n), pile_row(s->h, 0) + j, s->h.step,
                          (y != 0) * (magnitude(y) + after + pivot(errors, j)),
                          s->model->precision))
            *run->suspect = t;
        if (*run->suspect < 0 && (has_cancelled(before, after, y, pivot(errors, j)) ||
                                  has_swamped(after, y, pivot(errors, j))))
            *run->suspect = t;
        if (*run->suspect < 0 && sf_spoils_estimate(z, slack, 0, s->model->precision) &&
            sf_spoils_estimate(
                z, slack,
                run->smoothed.x.data ? 0 : least_multiple(mean + m, subpile(w, 0, n + m, m, n)),
                s->model->precision))
            *run->suspect = t;
    }
    /* The errors have left the shape of a triangle. They would hide the small entries that F puts
     * below the diagonal. */
    for (index_t j = 0; j < n; j++)
        fold_column(&s->t, subpile(w, 0, n, m, width - m), j,
                    subpile(w, j + 1, n + m - j - 1, m, width - m), n);
    return success();
}

/* As smooth_back. Z and its mean are in s->w, and the later state's sources and mean in s->moved.
 */
static sf_status smooth_tracked(stiff_kalman *s, const sf_run *run, tape record)
{
    index_t n = s->n;
    pile z = subpile(s->w, 0, n + 1, 0, n), earlier = subpile(s->w, 0, 2 * n + 1, n, n);
    pile later = subpile(s->moved, 0, n + 1, 0, n), both = subpile(s->moved, 0, n, 0, 2 * n);
    clear_pile(s->w), clear_pile(s->moved);
    for (index_t t = run->count - 1; t >= -1 && !s->t.stopped; t--) {
        pile basis = {0}, step = {0}, own = {0}, shift = {0}, mean = {0};
        for (index_t i = 0; i <= 2 * n; i++)
            memset(pile_row(earlier, i), 0, (size_t)n * sizeof(tracked));
        for (index_t i = 0; i < n; i++)
            memset(pile_row(both, i) + n, 0, (size_t)n * sizeof(tracked));
        if (t >= 0) {
            own = tape_pop_pile(&record, n, n), shift = tape_pop_pile(&record, 1, n);
            step = tape_pop_pile(&record, n, n), mean = tape_pop_pile(&record, 1, n);
            basis = tape_pop_pile(&record, n, n);
            copy_pile(subpile(earlier, n, 1, 0, n), shift);
            add_product(&s->t, earlier, z, step);
            add_product(&s->t, subpile(both, 0, n, n, n), subpile(earlier, 0, n, 0, n), basis);
        }
        if (t + 1 < run->count) {
            pile top = triangle_of(s, both);
            tracked *x = pile_row(later, n);
            if (has_lost_sources(s, top) ||
                has_lost_mean(x, subpile(top, 0, n, 0, n), x, 0, 0, s->model->precision))
                *run->suspect = run->count + t + 1;
            if (!put_tracked(s, run->smoothed, run->row + t + 1, x, top))
                return status(SF_OVERFLOW, t + 1, 0);
            for (index_t k = 0; run->lagged.data && t >= 0 && k < n * n; k++)
                series_put(run->lagged, run->row + t, k, cleaned(pile_row(top, k / n) + n + k % n));
        }
        if (t < 0)
            break;
        /* [Z M; its mean; B] becomes the new Z and its mean. */
        memcpy(pile_row(z, n), pile_row(earlier, n), (size_t)n * sizeof(tracked));
        memset(pile_row(earlier, n), 0, (size_t)n * sizeof(tracked));
        copy_pile(subpile(earlier, n + 1, n, 0, n), own);
        copy_pile(subpile(z, 0, n, 0, n), triangle_of(s, earlier));
        clear_pile(later);
        for (index_t i = 0; i < n; i++)
            later.infinite[i] = z.infinite[i];
        copy_pile(subpile(later, n, 1, 0, n), mean);
        add_product(&s->t, later, z, basis);
    }
    return tracker_status(&s->t);
}

/* As run_series. */
static sf_status run_stiff(const sf_model *model, const sf_run *run, void *space, sf_poller *poller)
{
    index_t n = model->n, m = model->m, last = 2 * n + m;
    real *beyond = (real *)space + run_space(model);
    tape all = {beyond, beyond + run->tape_size}, *record = run->smoothed.x.data ? &all : NULL;
    if (record && run->tape_size < run->count * sf_stiff_tape_size(n))
        return status(SF_NO_ROOM, 0, 0);
    stiff_kalman s = stiff_open(model, record, aligned(space), poller);
    pile state = subpile(s.w, 0, last + 1, m, n);
    tracked *mean = pile_row(s.w, last);
    index_t directions = (index_t)run->start[0];
    pile given_rows = subpile(s.moved, 0, last + 1, m, n);
    track_root(subpile(given_rows, 0, n, 0, n), run->start + 1 + n, model->precision, s.work);
    track(subpile(given_rows, n, directions, 0, n), run->start + sf_state_size(n, 0), NULL,
          256 * EPSILON); /* they may come from a run of the plain steps */
    memset(given_rows.infinite + n, true, (size_t)directions);
    track(subpile(given_rows, last, 1, 0, n), run->start + 1, NULL, model->precision);
    settle_sources(&s, NULL, false);
    *run->loglike = 0, *run->suspect = -2;

    for (index_t t = 0; t < run->count && !s.t.stopped; t++) {
        if (t > 0 || run->advance)
            predict_tracked(&s, t - 1), settle_sources(&s, record, false);
        if (record)
            record_tracked(&s, record);
        if (t == 0 || model->h.step || model->obs_offset.step)
            load_map(s.h, at_time(model->h, t), at_time(model->obs_offset, t), model->precision);
        apply_map(&s.t, subpile(s.w, 0, last + 1, 0, m), state, s.h);
        if (run->predicted.x.data &&
            !put_tracked(&s, run->predicted, run->row + t, mean + m, state))
            return status(SF_OVERFLOW, t, 0);
        for (index_t j = 0; run->predicted.x.data && j < m; j++) {
            real value = mean[j].at[0];
            for (index_t l = 0; l < n; l++)
                value = s.w.infinite[l] && cleaned(pile_row(s.w, l) + j) != 0 ? NAN : value;
            series_put(run->expected, run->row + t, j, value);
        }
        real loglike = 0;
        sf_status result = observe_tracked_step(&s, run, t, &loglike);
        *run->loglike += loglike;
        if (run->standardized.data)
            run->loglike_steps[run->row + t] = loglike;
        if (s.t.stopped)
            break;
        bool finite = *run->loglike < INFINITY;
        for (index_t j = 0; j < n; j++)
            finite &= isfinite(mean[m + j].at[0]) != 0;
        if (finite && run->filtered.x.data) {
            pile top = triangle_of(&s, subpile(state, 0, n + m, 0, n));
            *run->suspect = has_lost_sources(&s, top) ? run->count + t : *run->suspect;
            finite = put_tracked(&s, run->filtered, run->row + t, mean + m, top);
        }
        if (!finite || result.code != SF_OK)
            return finite ? result : status(SF_OVERFLOW, t, 0);
    }
    if (run->end && run->count > 0)
        save_state(s.x.data, s.root, s.directions, run->end);
    if (!record || run->count == 0 || s.t.stopped)
        return tracker_status(&s.t);
    copy_pile(s.moved, s.w);
    settle_sources(&s, record, true);
    return smooth_tracked(&s, run, all);
}

#endif
