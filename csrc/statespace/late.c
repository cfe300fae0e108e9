/* The steps of the filter in late_state.c. With k sources, a time update costs k for each entry of
 * F, and an observation 2 n k. The sources are triangularised only when they have piled up. */
#ifndef SQRTFILT_STATESPACE_LATE_C
#define SQRTFILT_STATESPACE_LATE_C
#include "late_observations.c"
#include "late_smooth.c"

static void read_dynamics(late_filter *f, index_t t)
{
    const sf_model *model = f->model;
    index_t n = f->n, count = 0;
    if (t == 0 || model->f.step)
        f->regular &= sparse_transpose(f->f, contiguous(at_time(model->f, t), n, n));
    if (t > 0 && !model->noise.step)
        return;
    triangle root = sf_packed((real *)at_time(model->noise, t), n, true);
    vector_clear(f->noise.data, n * f->noise.step);
    for (index_t i = 0; i < n; count += pivot(root, i++) != 0)
        for (index_t j = i; pivot(root, i) != 0 && j < n; j++)
            matrix_row(f->noise, j)[LANES + count] = line(root, i)[j];
    f->noise.columns = count;
}

/* Leaves at most n sources. */
static void triangularize_late(late_filter *f)
{
    for (index_t i = 0; i < f->n && !abandoned(0, 4 * f->n * f->s.columns); i++) {
        reflection h = shorten_row(f->s, i, f->a);
        if (h.tau != 0)
            record_reflection(f, h);
    }
    record_event(f, DROPPED, f->s.columns - 1 - f->n, 0);
    f->s.columns = 1 + f->n;
}

static void move_directions(late_filter *f)
{
    matrix old = f->d;
    f->d = f->spare_d, f->spare_d = old;
    for (index_t i = 0; i < f->n; i++)
        for (index_t k = 0; k < old.columns; k += LANES) {
            vec terms = {0}, v = sparse_product(f->f, i, old, k, &terms);
            store(matrix_row(f->d, i) + k, plainly_zero_or_not(v, terms, &f->regular));
            f->regular &= !any_lane((terms != 0) &
                                    ~((terms <= LOADING_RANGE) & (terms >= 1 / LOADING_RANGE)));
        }
}

/* Loadings that die away would become subnormal, and slow. Beside exact observations they are under
 * the rounding error; otherwise a result could show them. */
static void flush_loadings(late_filter *f, bool shown)
{
    for (index_t i = 0; i < f->n; i++)
        for (real *x = matrix_row(f->s, i); x < matrix_row(f->s, i) + f->s.columns; x += LANES) {
            vec v = load(x), kept = unless_cancelled(v, splat(LEAST_LOADING));
            f->regular &= !(shown && any_lane(v != kept));
            store(x, kept);
        }
}

INLINE void predict_late(late_filter *f, index_t t)
{
    if (t == 0 || f->model->f.step || f->model->noise.step)
        read_dynamics(f, t);
    if (f->s.columns + f->noise.columns >= f->most)
        triangularize_late(f);
    const real *offset = at_time(f->model->state_offset, t);
    matrix old = f->s, new = f->spare, noise = f->noise;
    index_t used = old.columns;
    sparse_matrix dynamics = f->f;
    vec peak = {0};
    new.columns = used + noise.columns;
    for (index_t i = 0; i < old.rows; i++)
        for (index_t k = 0; k < new.columns; k += LANES) {
            vec v = k < used ? sparse_product(dynamics, i, old, k, NULL) : splat(0);
            if (k + LANES > used)
                v += load(matrix_row(noise, i) + LANES + k - used);
            peak = maxima(k > 0 ? magnitudes(v) : keep(magnitudes(v), lane_numbers() > 0), peak);
            store(matrix_row(new, i) + k, k > 0 ? v : v + in_first_lane(offset[i]));
        }
    f->s = new, f->spare = old, f->peak = larger(lane_max(peak), f->peak);
    record_event(f, APPENDED, noise.columns, 0);
    if (f->live > 0)
        move_directions(f);
}

/* f->c <- the loadings of row l on the directions. Returns the one that reaches it most, or -1. */
static index_t find_direction(late_filter *f, sparse_matrix rows, index_t l)
{
    index_t best = -1;
    for (index_t k = 0; k < f->d.columns; k += LANES) {
        vec terms = {0}, v = sparse_product(rows, l, f->d, k, &terms);
        store(f->c + k, plainly_zero_or_not(v, terms, &f->regular));
    }
    for (index_t p = 0; p < f->d.columns; p++)
        best = magnitude(f->c[p]) > (best < 0 ? 0 : magnitude(f->c[best])) ? p : best;
    return best;
}

/* The deviation of the observation over its infinite factor. The product of the pivots c[p] ends up
 * the same, so this is needed only to give each step its own likelihood. */
static real diffuse_deviation(late_filter *f)
{
    index_t d = f->vague.rows;
    real *along = matrix_row(f->vague, d);
    row_times(along, f->c, f->vague, false);
    real square = dot(along, along, d);
    for (index_t l = 0; l < d; l++) {
        real *row = matrix_row(f->vague, l);
        subtract_row(row, dot(row, along, d) / square, along, d, 0);
    }
    f->regular &= square >= 0x1p-30 * dot(f->c, f->c, d);
    return root(square);
}

/* The observation in f->a and f->c says what direction p is, given the rest. */
static void spend_direction(late_filter *f, index_t p)
{
    vec peak = {0};
    for (index_t i = 0; i < f->n; i++) {
        real *row = matrix_row(f->s, i), *d = matrix_row(f->d, i), share = d[p] / f->c[p];
        for (index_t k = 0; share != 0 && k < f->s.columns; k += LANES) {
            store(row + k, msub(splat(share), load(f->a + k), load(row + k)));
            peak = maxima(keep(magnitudes(load(row + k)), lane_numbers() > -k), peak);
        }
        for (index_t k = 0; share != 0 && k < f->d.columns; k += LANES) {
            vec v = keep(msub(splat(share), load(f->c + k), load(d + k)), lane_numbers() != p - k);
            store(d + k, plainly_zero_or_not(v, magnitudes(load(d + k)), &f->regular));
        }
    }
    f->peak = larger(lane_max(peak), f->peak), f->live--;
    multiply_deviation(f, f->vague.rows ? diffuse_deviation(f) : magnitude(f->c[p]));
    record_numbers(f, f->a, f->s.columns), record_numbers(f, f->c, f->d.columns);
    record_event(f, SPENT, p, 0);
}

/* Takes in observation l of f->seen, and returns its standardised innovation. Its noise is one more
 * source. A reflection gathers all that it depends on in the last, which is then known. */
INLINE real observe_late(late_filter *f, index_t l)
{
    real sigma = f->reduced ? 1 : f->seen.sigmas[l], y = f->seen.y[l], *a = f->a;
    sparse_matrix rows = f->seen.rows;
    if (sigma > 0 && f->s.columns == f->most)
        triangularize_late(f);
    index_t used = f->s.columns, last = used - (sigma == 0);
    vec most = {0}, first = {0};
    for (index_t i = 0; sigma > 0 && used % LANES == 0 && i < f->n; i++)
        store(matrix_row(f->s, i) + used, splat(0));
    for (index_t k = 0; k <= last; k += LANES) {
        vec terms = {0}, v = sparse_product(rows, l, f->s, k, &terms);
        v += keep(splat(sigma), lane_numbers() == used - k);
        store(a + k, k > 0 ? v : v + in_first_lane(y));
        first = k > 0 ? first : terms, most = maxima(keep(terms, lane_numbers() > -k), most);
    }
    f->s.columns = last + 1;
    record_event(f, APPENDED, sigma > 0, 0);
    real values = magnitude(y) + first[0], residual = a[0];
    index_t direction = f->live > 0 ? find_direction(f, rows, l) : -1;
    if (sigma > 0)
        f->regular &= !any_lane(most > STIFF_RATIO / 16 * sigma) && values <= MOST_SIGMAS * sigma;
    if (direction >= 0) {
        spend_direction(f, direction);
        return NAN;
    }
    real square = span_square(a, 1, last + 1);
    if (sigma ==
        0) { /* what earlier ones have cancelled has left errors, up to those of the peak */
        real size = 0;
        for (index_t e = rows.starts[l]; e < rows.starts[l + 1]; e++)
            size += magnitude(rows.entries[e].value) * f->peak;
        size = larger(size / (real)sf_stiff_ratio(f->model->precision), values / MOST_SIGMAS);
        f->regular &= square > size * size;
        f->exact_size = larger(magnitude(y), f->exact_size);
        f->exact_square = larger(square, f->exact_square);
    }
    if (!(f->regular &= square >= 1 / (LOADING_RANGE * LOADING_RANGE)))
        return NAN;
    reflection h = reflection_of(a, a, 1, last + 1, last, square);
    real source = -residual / h.image, tail = a[last];
    matrix s = f->s;
    for (index_t i = 0; i < s.rows; i++) {
        real *row = matrix_row(s, i), share = reflected_share(row, h);
        vec moved = in_first_lane(source * fused(-share, tail, row[last]));
        for (index_t k = 0; k <= last; k += LANES, moved = splat(0)) {
            vec v = msub(splat(share), load(a + k), load(row + k) + moved);
            store(row + k, k + LANES <= last ? v : keep(v, lane_numbers() < last - k));
        }
    }
    record_reflection(f, h), record_event(f, OBSERVED, 0, source);
    f->s.columns = last, f->squares += source * source, f->terms++;
    multiply_deviation(f, magnitude(h.image));
    return h.image > 0 ? source : -source;
}

INLINE bool is_reached(const late_filter *f, index_t i)
{
    return f->live > 0 && vector_abs_sum(matrix_row(f->d, i), f->d.columns) != 0;
}

/* Writes the prediction, if it is wanted. In an exact model, leaves the variances in `sizes`. */
static void put_late_prediction(late_filter *f, const sf_run *run, index_t t, real *sizes)
{
    for (index_t i = 0; i < f->n; i++) {
        sizes[i] = f->model->exact ? span_square(matrix_row(f->s, i), 1, f->s.columns) : 0;
        if (run->predicted.x.data)
            f->regular &= put_in_range(run->predicted.x, run->row + t, i, matrix_row(f->s, i)[0],
                                       is_reached(f, i) ? NAN : 0);
    }
    for (index_t j = 0; run->predicted.x.data && j < f->m; j++) {
        real value =
            sparse_product(f->h, j, f->s, 0, NULL)[0] + at_time(f->model->obs_offset, t)[j];
        bool reached = f->live > 0 && find_direction(f, f->h, j) >= 0;
        f->regular &= put_in_range(run->expected, run->row + t, j, value, reached ? NAN : 0);
    }
}

/* Writes the state, or records it for the smoother. What has cancelled is known exactly. */
static void put_late_state(late_filter *f, const sf_run *run, index_t t, const real *sizes)
{
    for (index_t i = 0; i < f->n; i++) {
        real *row = matrix_row(f->s, i), x = row[0];
        real square = f->record && sizes[i] == 0 ? 0 : span_square(row, 1, f->s.columns);
        if (sizes[i] > 0 && square <= CANCELLED_SQUARE * sizes[i])
            vector_clear(row, f->s.columns), row[0] = x, square = 0;
        record_numbers(f, matrix_row(f->d, i), f->live > 0 ? f->d.columns : 0);
        record_numbers(f, row, f->s.columns);
        if (f->record)
            continue;
        bool reached = is_reached(f, i);
        f->regular &= put_in_range(run->filtered.x, run->row + t, i, x, reached ? NAN : 0);
        f->regular &=
            put_in_range(run->filtered.std, run->row + t, i, root(square), reached ? INFINITY : 0);
    }
    record_event(f, FILTERED, f->live, 0);
}

INLINE real late_loglike(const late_filter *f)
{
    return log_likelihood(f->log_product + log(f->product), f->squares, f->terms);
}

/* As run_series, but it writes no roots. Returns SF_STIFF if the series is not plainly regular.
 * `space` holds late_space numbers, and then the tape. */
static sf_status run_late(const sf_model *model, const sf_run *run, void *space, sf_poller *poller)
{
    enum { FLUSH_PERIOD = 16 };
    real *rest = aligned(space), *beyond = (real *)space + late_space(model), total = 0;
    tape record = {beyond, beyond + run->tape_size};
    bool by_steps = run->standardized.data != NULL;
    late_filter f = late_open(model, run->start, by_steps, &rest);
    real *sizes = matrix_from(&rest, 1, f.n).data;
    f.record = run->tape_size > 0 ? &record : NULL;
    bool shows = f.record || run->filtered.x.data;
    bool may_reduce =
        f.m > 2 * f.n && !by_steps && !model->exact && !model->h.step && !model->errors.step;
    for (index_t t = 0; t < run->count && f.regular; t++) {
        if (t > 0)
            predict_late(&f, t - 1);
        if (t == 0 || model->h.step)
            f.regular &= sparse_transpose(f.h, contiguous(at_time(model->h, t), f.n, f.m));
        if (t % FLUSH_PERIOD == 0 || shows)
            flush_loadings(&f, model->f.step || (shows && !model->exact));
        if (shows)
            put_late_prediction(&f, run, t, sizes);
        read_scalar_observations(&f, run->y, t, may_reduce);
        for (index_t l = 0; l < f.seen.count && f.regular; l++) {
            real z = f.reduced || f.present[l] ? observe_late(&f, l) : NAN;
            if (by_steps)
                series_put(run->standardized, run->row + t, l, z);
        }
        if (by_steps) {
            total += run->loglike_steps[run->row + t] = late_loglike(&f);
            f.product = 1, f.log_product = f.squares = f.terms = 0;
        }
        if (shows && f.regular)
            put_late_state(&f, run, t, sizes);
        f.regular &= f.peak <= LOADING_RANGE;
        if (interrupted(poller, (double)(8 * (f.n + 8) * (f.m + 2) * (f.most + 8))))
            return status(SF_INTERRUPTED, 0, 0);
    }
    *run->loglike = total += late_loglike(&f);
    for (index_t i = 0; i < f.n; i++)
        total += 0 * vector_abs_sum(matrix_row(f.s, i), f.s.columns);
    /* The last test is that of run_series. */
    if (!f.regular || f.live > 0 || !isfinite(total) ||
        root(f.exact_square) > STIFF_RATIO * f.exact_size)
        return status(SF_STIFF, 0, 0);
    return f.record ? smooth_late(&f, run, rest, poller) : success();
}

/* Whether that is the faster way, by rough counts of the products in a step. */
static bool suits_late(const sf_model *model)
{
    index_t n = model->n, m = model->m, entries = 0, q = noise_rank(model);
    for (index_t k = 0; k < n * n; k++)
        entries += model->f.data[k] != 0;
    if (model->correlated && (model->errors.step || model->h.step))
        return false;
    index_t late = 3 * entries + 6 * n * fewer(q, n / 2) + 6 * n * (m > 2 * n ? n : m);
    return m > 2 * n || late <= n * (2 * n + 48);
}
#endif
