/* Filters and smoothers of small models, with a series in each lane; by the steps of bank/ud.c.
 *
 * Time goes by in blocks. The factors take the steps of a block first, and leave a record. Then the
 * estimates follow it: those of one vector of series, or of many if they share their factors. */
#ifndef SQRTFILT_STATESPACE_LANES_C
#define SQRTFILT_STATESPACE_LANES_C
#include "lane_series.c"

enum { LANE_BLOCK = 32, SHARING_VECTORS = 256 / LANES };

typedef struct {
    lane_members who;
    vec *x, magnitude; /* that is the sum of all their results */
    lane_tally tally;
} lane_estimates;

typedef struct {
    const sf_batch *all;
    index_t n, m, vectors, steps; /* of a block */
    lane_estimates each[SHARING_VECTORS];
    lane_members writers; /* the rows of the results that take the factors */
    lane_part f, noise, h, errors, state_offset, obs_offset;
    lane_steps records, means;
    vec *u, *before, *age, *y, *spare;
    lanes regular, steady; /* as to the factors; and where they no longer change */
    real largest;          /* that a result may be */
} lane_run;

INLINE index_t lane_block(index_t n)
{
    return n > 2 ? LANE_BLOCK / 2 : LANE_BLOCK;
}

static index_t lanes_space(const sf_model *model)
{
    index_t n = model->n, m = model->m, side = n + m + 1;
    index_t step = 3 * n * n + 5 * n + m * (2 * n + m + 8); /* a record, the means and y */
    step +=
        (model->f.step || model->noise.step || model->state_offset.step) * 2 * (n + 1) * (n + 1);
    step += (model->h.step || model->errors.step || model->obs_offset.step) * side * (m + 1);
    return (lane_block(n) * step + 20 * side * side + SHARING_VECTORS * n + 2) * LANES;
}

INLINE vec *step_of(lane_steps steps, index_t s)
{
    return steps.data + s * steps.step;
}

INLINE lane_steps part_of(lane_steps steps, index_t start)
{
    return (lane_steps){steps.data + start, steps.step};
}

INLINE vec magnitude_of(const vec *x, index_t n)
{
    vec sum = {0};
    for (index_t j = 0; j < n; j++)
        sum += magnitudes(x[j]);
    return sum;
}

/* Clears what would soon be subnormal, and so slow. */
INLINE void flush_lanes(vec *x, index_t n)
{
    for (index_t j = 0; j < n; j++)
        x[j] = unless_cancelled(x[j], splat(SQUARE_MIN));
}

/* A record has `size` vectors for each step. */
static void open_lanes(lane_run *r, const sf_batch *all, index_t item, index_t size, vec *space)
{
    const sf_model *model = all->model;
    index_t n = model->n, m = model->m, steps = lane_block(n);
    index_t most = all->shares ? SHARING_VECTORS : 1, first = item * most * LANES;
    r->all = all, r->n = n, r->m = m, r->steps = steps, r->vectors = 0;
    for (; r->vectors < most && first < all->count; first += LANES)
        r->each[r->vectors++] = (lane_estimates){members_from(all, first), vectors_from(&space, n),
                                                 splat(0), empty_tally()};
    r->writers = r->each->who;
    for (index_t l = 0; l < LANES; l++)
        r->writers.series[l] = all->places[r->each->who.series[l]];
    r->f = part_from(&space, model->f, AS_MATRIX, n, n, steps);
    r->noise = part_from(&space, model->noise, AS_NOISE, n, n, steps);
    r->h = part_from(&space, model->h, AS_MATRIX, m, n, steps);
    r->errors = part_from(&space, model->errors, AS_COVARIANCE, m, n, steps);
    r->state_offset = part_from(&space, model->state_offset, AS_VECTOR, n, n, steps);
    r->obs_offset = part_from(&space, model->obs_offset, AS_VECTOR, m, n, steps);
    r->records = (lane_steps){vectors_from(&space, steps * size), size};
    r->means = (lane_steps){vectors_from(&space, steps * (2 * n + m)), 2 * n + m};
    r->u = vectors_from(&space, packed_size(n)), r->before = vectors_from(&space, packed_size(n));
    r->age = memset(vectors_from(&space, n), 0, (size_t)n * sizeof(vec));
    r->y = vectors_from(&space, steps * m), r->spare = space;
    r->regular = ALL_LANES, r->steady = ~ALL_LANES;
    r->largest = model->precision > EPSILON ? FLT_MAX / 2 : HALF_RANGE;
}

/* Reads a part for the series of vector v, unless it has been read already. */
INLINE void renew_part(lane_run *r, const lane_part *part, index_t v, time_block block, index_t lag,
                       bool first)
{
    bool differs = part->given.apart != 0 && r->vectors > 1;
    if (differs || (v == 0 && (first || part->given.step != 0)))
        r->regular &= read_part(part, &r->each[v].who, block, lag, r->spare);
}

/* Whether two factors differ only by rounding. Scratch: a row. */
static lanes are_alike(const vec *u, const vec *other, index_t n, vec *variances)
{
    const real noise = 4 * EPSILON;
    lanes alike = ALL_LANES;
    find_variances(variances, u, n);
    for (index_t j = 0; j < n; j++) {
        vec d = column_of(u, j)[j];
        for (index_t i = 0; i < j; i++) {
            vec change = column_of(u, j)[i] - column_of(other, j)[i];
            alike &= change * d * change <= noise * noise * variances[i];
        }
        alike &= magnitudes(d - column_of(other, j)[j]) <= noise * d;
    }
    return alike;
}

/* A record has the gains; and if the results take them, the predicted root, the filtered root and
 * the standard deviations. In a constant model, a factor that a complete step changes only by
 * rounding is kept as it was. So such steps repeat exactly, and can be skipped. */
static void filter_factors(lane_run *r, time_block block)
{
    enum { TEST_PERIOD = 8 };
    const sf_run *run = &r->all->first;
    index_t n = r->n, size = packed_size(n);
    lane_update o = {n, r->m, r->all->model->correlated, NULL};
    bool constant =
        !(r->f.values.step || r->noise.values.step || r->h.values.step || r->errors.values.step);
    lanes *present = (lanes *)r->spare;
    vec *spare = r->spare + r->m, results = {0};
    for (index_t s = 0, t = block.from; s < block.count; s++, t++) {
        lanes complete = ALL_LANES;
        for (index_t l = 0; l < o.m; l++)
            complete &= present[l] = r->y[s * o.m + l] == r->y[s * o.m + l];
        vec *roots = (o.gains = step_of(r->records, s)) + gains_size(o);
        if (!any_lane(~(r->steady &= complete))) {
            memcpy(o.gains, step_of(r->records, (s + r->steps - 1) % r->steps),
                   (size_t)r->records.step * sizeof(vec));
            continue;
        }
        bool tested = constant && t % TEST_PERIOD == TEST_PERIOD - 1;
        if (tested || any_lane(r->steady))
            memcpy(r->before, r->u, (size_t)size * sizeof(vec));
        if (t > 0 || run->advance)
            r->regular &= predict_factors(r->u, n, part_at(&r->f, s), part_at(&r->noise, s), spare);
        if (run->predicted.root.data)
            root_from_factor(roots, NULL, r->u, n);
        r->regular &= update_factors(r->u, r->age, o, part_at(&r->h, s), part_at(&r->errors, s),
                                     present, spare);
        if (tested)
            r->steady |= complete & are_alike(r->u, r->before, n, spare);
        for (index_t k = 0, any = any_lane(r->steady); any && k < size; k++)
            r->u[k] = either(r->steady, r->before[k], r->u[k]);
        if (run->filtered.root.data)
            root_from_factor(roots + size, roots + 2 * size, r->u, n);
        if (run->predicted.root.single) /* the predicted root bounds the other two */
            results += magnitude_of(roots, size);
    }
    r->regular &= results <= r->largest;
    flush_lanes(r->u, size);
    lane_steps roots = part_of(r->records, gains_size(o));
    index_t steps = r->all->steps;
    scatter_steps(run->predicted.root, steps, roots, &r->writers, block);
    scatter_steps(run->filtered.root, steps, part_of(roots, size), &r->writers, block);
    scatter_steps(run->filtered.std, steps, part_of(roots, 2 * size), &r->writers, block);
}

/* The means of a step are the predicted x, the filtered x and the expected y. */
INLINE void step_estimates(lane_run *r, lane_estimates *e, time_block block, index_t n)
{
    const sf_run *run = &r->all->first;
    index_t m = r->m;
    lane_tally tally = e->tally;
    lane_update o = {n, m, r->all->model->correlated, NULL};
    vec *residuals = r->spare, *sizes = residuals + m, *x = e->x, magnitude = e->magnitude;
    for (index_t s = 0; s < block.count; s++) {
        vec *predicted = step_of(r->means, s), *expected = predicted + 2 * n;
        if (likely(block.from + s > 0 || run->advance))
            map_estimates_as(predicted, sizes, x, n, n, part_at(&r->f, s),
                             part_at(&r->state_offset, s));
        else
            memcpy(predicted, x, (size_t)n * sizeof(vec));
        map_estimates_as(expected, sizes, predicted, n, m, part_at(&r->h, s),
                         part_at(&r->obs_offset, s));
        for (index_t l = 0; l < m; l++) {
            residuals[l] = r->y[s * m + l] - expected[l], magnitude += sizes[l];
            sizes[l] += sizes[l] + magnitudes(r->y[s * m + l]);
        }
        o.gains = step_of(r->records, s), x = predicted + n;
        update_estimates(x, predicted, o, residuals, sizes, &tally, sizes + m);
        order_for (index_t j = 0; j < n; j++)
            magnitude += magnitudes(predicted[j]) + magnitudes(x[j]);
    }
    memcpy(e->x, x, (size_t)n * sizeof(vec));
    flush_lanes(e->x, n), e->magnitude = magnitude, e->tally = tally;
}

static void filter_estimates(lane_run *r, lane_estimates *e, time_block block)
{
    const sf_run *run = &r->all->first;
    index_t n = r->n, steps = r->all->steps;
#define STEP_ESTIMATES(n) step_estimates(r, e, block, n)
    FOR_ORDER(STEP_ESTIMATES, n, STEP_ESTIMATES(n));
    scatter_steps(run->predicted.x, steps, r->means, &e->who, block);
    scatter_steps(run->filtered.x, steps, part_of(r->means, n), &e->who, block);
    scatter_steps(run->expected, steps, part_of(r->means, 2 * n), &e->who, block);
}

/* Marks the series that must go to the general code. */
static void close_lanes(const lane_run *r)
{
    for (const lane_estimates *e = r->each; e < r->each + r->vectors; e++) {
        lanes regular = r->regular & e->tally.regular & (e->magnitude <= r->largest);
        for (index_t l = 0; l < e->who.count; l++)
            r->all->irregular[e->who.series[l]] |= !regular[l];
    }
}

INLINE double block_products(const lane_run *r, time_block block)
{
    index_t side = r->n + r->m + 4;
    return (double)(4 * LANES * block.count * side * side * (r->n + r->vectors));
}

/* Reads the states that the series start from. If they follow some steps of the general code,
 * they must be far from singular, for the lanes to keep as many digits as it would. */
static void start_lanes(lane_run *r)
{
    index_t n = r->n, size = sf_state_size(n, r->all->model->diffuse);
    sf_series start = {(real *)r->all->first.start, 0, 1, false}, x = start, root = start;
    time_block once = {0, 1};
    x.data = (real *)start.data + 1, root.data = (real *)start.data + 1 + n;
    for (lane_estimates *e = r->each; e < r->each + r->vectors; e++) {
        gather_steps((lane_steps){e->x, 0}, x, size, n, &e->who, once);
        gather_steps((lane_steps){r->spare, 0}, start, size, 1, &e->who, once);
        e->tally.regular = r->spare[0] == 0;
    }
    gather_steps((lane_steps){r->u, 0}, root, size, packed_size(n), &r->each->who, once);
    r->regular = r->each->tally.regular & factor_from_root(r->u, n);
    if (r->all->shares) /* they all have the factor of the first */
        for (index_t k = 0; k < packed_size(n); k++)
            r->u[k] = splat(r->u[k][0]);
    find_variances(r->spare, r->u, n);
    real most = r->all->from > 0 || r->all->first.advance ? 0x1p16 : STIFF_RATIO * STIFF_RATIO / 16;
    for (index_t j = 0; j < n; j++)
        r->regular &= r->spare[j] <= most * column_of(r->u, j)[j];
}

static sf_status filter_item(void *context, index_t item, void *space, sf_poller *poller)
{
    const sf_batch *all = context;
    const sf_run *run = &all->first;
    index_t n = all->model->n, m = all->model->m, size = packed_size(n);
    index_t record = gains_size((lane_update){n, m, all->model->correlated, NULL});
    lane_run r;
    open_lanes(&r, all, item, record + (run->filtered.root.data ? 2 * size + n : 0),
               (vec *)aligned(space));
    start_lanes(&r);
    for (index_t t = all->from; t < all->steps && any_lane(r.regular); t += r.steps) {
        time_block block = {t, fewer(r.steps, all->steps - t)};
        for (index_t v = 0; v < r.vectors; v++) {
            const lane_part *parts[] = {&r.f, &r.noise,  &r.state_offset,
                                        &r.h, &r.errors, &r.obs_offset};
            for (int k = 0; k < 6; k++)
                renew_part(&r, parts[k], v, block, k < 3, t == all->from);
            gather_steps((lane_steps){r.y, m}, run->y, all->y_apart, m, &r.each[v].who, block);
            if (v == 0)
                filter_factors(&r, block);
            filter_estimates(&r, r.each + v, block);
        }
        if (interrupted(poller, block_products(&r, block)))
            return status(SF_INTERRUPTED, 0, 0);
    }
    root_from_factor(r.spare, NULL, r.u, n);
    for (lane_estimates *e = r.each; e < r.each + r.vectors; e++) {
        vec loglike = log_likelihoods(&e->tally);
        for (index_t l = 0; l < e->who.count; l++) {
            run->loglike[e->who.series[l]] += loglike[l];
            if (!run->end)
                continue;
            real *end = run->end + e->who.series[l] * sf_state_size(n, all->model->diffuse);
            for (index_t k = 0; k <= n + size; k++)
                end[k] = k == 0 ? 0 : k <= n ? e->x[n - k][l] : r.spare[n + size - k][l];
        }
    }
    close_lanes(&r);
    return success();
}
#endif
