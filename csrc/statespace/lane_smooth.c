/* The backward pass of the series in the lanes.
 *
 * The joint factor of x[t] and x[t + 1], given the observations to t, is [U1 U12; 0 U2]. So x[t] is
 * G x[t + 1] with G = U12 inv(U2), plus noise with the factor U1; and that is one more time update.
 * A series is regular only while no pivot is small beside the terms that have made it. */
#ifndef SQRTFILT_STATESPACE_LANE_SMOOTH_C
#define SQRTFILT_STATESPACE_LANE_SMOOTH_C
#include "lanes.c"

#define MOST_SMOOTHED_RATIO 0x1p36 /* of squares */

/* A record has G, the pivots of U2, the lagged J, the root and the standard deviations. The first
 * vectors of the root hold the filtered one, when it comes. */
INLINE index_t lagged_place(index_t n)
{
    return n * n + n;
}

INLINE index_t root_place(index_t n)
{
    return 2 * n * n + n;
}

/* Fills in G and the pivots, and takes r->u back over step s. */
static void smooth_factor(lane_run *r, index_t s, vec *record, vec *filtered)
{
    index_t n = r->n, size = packed_size(n), whole = packed_size(2 * n);
    vec *spare = r->spare, *a = vectors_from(&spare, 2 * n * n);
    vec *noise = vectors_from(&spare, whole + 2 * n), *joint = vectors_from(&spare, whole);
    vec *variances = vectors_from(&spare, n), *later = vectors_from(&spare, size);
    const vec *q = part_at(&r->noise, s);
    memset(a, 0, (size_t)(joint - a) * sizeof(vec));
    memcpy(a + n * n, part_at(&r->f, s), (size_t)(n * n) * sizeof(vec));
    for (index_t j = 0; j < n; j++) {
        a[j * n + j] = splat(1), noise[whole + n + j] = q[size + j];
        memcpy(column_of(noise, n + j) + n, column_of(q, j), (size_t)(j + 1) * sizeof(vec));
    }
    r->regular &= map_factors(joint, filtered, n, (lane_map){2 * n, a, noise, n}, spare);
    root_from_factor(later, NULL, r->u, n);
    for (index_t i = 0; i < n; i++) {
        vec *gain = record + i * n;
        for (index_t j = 0; j < n; j++) {
            const vec *column = column_of(joint, n + j);
            vec sum = column[i], lagged = {0};
            for (index_t k = 0; k < j; k++) {
                sum = msub(gain[k], column[n + k], sum);
                lagged = madd(gain[k], column_of(later, j)[k], lagged);
            }
            gain[j] = sum;
            record[lagged_place(n) + j * n + i] = madd(sum, column_of(later, j)[j], lagged);
        }
        record[n * n + i] = column_of(joint, n + i)[n + i];
    }
    find_variances(joint + size, joint, n), find_variances(variances, filtered, n);
    r->regular &= predict_factors(r->u, n, record, joint, spare);
    for (index_t j = 0; j < n; j++)
        r->regular &= variances[j] <= MOST_SMOOTHED_RATIO * column_of(r->u, j)[j];
}

static void smooth_factors(lane_run *r, time_block block)
{
    const sf_run *run = &r->all->first;
    index_t n = r->n, size = packed_size(n), steps = r->all->steps;
    lane_steps roots = part_of(r->records, root_place(n));
    lane_members owners = r->writers;
    for (index_t l = 0; l < LANES; l++)
        owners.series[l] = owners.series[l] < 0 ? ~owners.series[l] : owners.series[l];
    gather_steps(roots, run->filtered.root, steps * size, size, &owners, block);
    for (index_t s = block.count - 1; s >= 0; s--) {
        vec *root = step_of(roots, s);
        r->regular &= factor_from_root(root, n);
        if (block.from + s < steps - 1)
            smooth_factor(r, s, step_of(r->records, s), root);
        else
            memcpy(r->u, root, (size_t)size * sizeof(vec));
        root_from_factor(root, root + size, r->u, n);
    }
    flush_lanes(r->u, size);
    scatter_steps(run->smoothed.root, steps, roots, &r->writers, block);
    scatter_steps(run->smoothed.std, steps, part_of(roots, size), &r->writers, block);
    block.count = fewer(block.count, steps - 1 - block.from);
    scatter_steps(run->lagged, steps, part_of(r->records, lagged_place(n)), &r->writers, block);
}

static void smooth_estimates(lane_run *r, lane_estimates *e, time_block block)
{
    const sf_run *run = &r->all->first;
    index_t n = r->n, steps = r->all->steps;
    vec *change = r->spare, *sizes = change + n, *moved = sizes + n;
    gather_steps(r->means, run->filtered.x, steps * n, n, &e->who, block);
    for (index_t s = block.count - 1; s >= 0; s--) {
        vec *x = step_of(r->means, s);
        const vec *record = step_of(r->records, s);
        if (block.from + s < steps - 1) {
            map_estimates(change, sizes, x, n, n, part_at(&r->f, s), part_at(&r->state_offset, s));
            for (index_t j = 0; j < n; j++) {
                change[j] = e->x[j] - change[j], sizes[j] += magnitudes(e->x[j]);
                e->tally.regular &= sizes[j] * sizes[j] <= MOST_SMOOTHED_RATIO * record[n * n + j];
            }
            map_estimates(moved, sizes, change, n, n, record, x);
            memcpy(x, moved, (size_t)n * sizeof(vec));
        }
        memcpy(e->x, x, (size_t)n * sizeof(vec));
        e->magnitude += magnitude_of(x, n);
    }
    flush_lanes(e->x, n);
    scatter_steps(run->smoothed.x, steps, r->means, &e->who, block);
}

static sf_status smooth_item(void *context, index_t item, void *space, sf_poller *poller)
{
    const sf_batch *all = context;
    index_t n = all->model->n;
    lane_run r;
    open_lanes(&r, all, item, root_place(n) + packed_size(n) + n, (vec *)aligned(space));
    for (index_t end = all->steps; end > 0 && any_lane(r.regular); end -= r.steps) {
        time_block block = {end - fewer(r.steps, end), fewer(r.steps, end)};
        time_block moves = {block.from, fewer(block.count, all->steps - 1 - block.from)};
        for (index_t v = 0; v < r.vectors; v++) {
            const lane_part *parts[] = {&r.f, &r.noise, &r.state_offset};
            for (int k = 0; k < 3; k++)
                renew_part(&r, parts[k], v, moves, 0, end == all->steps);
            if (v == 0)
                smooth_factors(&r, block);
            smooth_estimates(&r, r.each + v, block);
        }
        if (interrupted(poller, 4 * block_products(&r, block)))
            return status(SF_INTERRUPTED, 0, 0);
    }
    close_lanes(&r);
    return success();
}

/* Filters the series from the step `from` on, in a constant model if it must `advance`, and adds to
 * their likelihoods. Or if there is room for the smoothed states, it finds those from the filtered
 * ones, which must be float64; they may share their arrays, but for factors that several series
 * have. Scratch: lanes_space. */
static sf_status run_lanes(const sf_batch *all, void *space, sf_poller *poller)
{
    index_t each = LANES * (all->shares ? SHARING_VECTORS : 1);
    double side = (double)(all->model->n + all->model->m + 4);
    double products =
        (double)all->count * (double)all->steps * side * side * (all->shares ? 2 : side);
    sf_items items = {(all->count + each - 1) / each,
                      all->first.smoothed.x.data ? smooth_item : filter_item,
                      NULL,
                      (void *)all,
                      products,
                      lanes_space(all->model) * REAL_BYTES};
    return sf_for_each(items, space, poller);
}
#endif
