/* The calls of a bank of UD filters: each reads a vector of members, steps them, and writes them.
 */
#ifndef SQRTFILT_BANK_FILTERS_C
#define SQRTFILT_BANK_FILTERS_C
#include "lanes.c"
#include "ud.c"

#define OLDEST (HALF_DIGITS / (4 * EPSILON)) /* an eighth of the drift at which a filter warns */

enum { CACHED_MEMBERS = 4096 };

/* A vector of members. What they all share is read only while it is `fresh`, and kept. */
typedef struct {
    const sf_bank_call *call;
    index_t first, count;
    bool fresh;
    lanes noise_is_regular, design_is_regular;
    vec *space;
} bank_visit;

typedef struct {
    index_t n;
    vec *x, *u, *age;
} lane_filter;

INLINE vec *lanes_from(bank_visit *v, index_t count)
{
    return vectors_from(&v->space, padded(count));
}

OUTLINE void fill_operand(vec *out, const bank_visit *v, sf_operand a)
{
    if (a.step > 0)
        to_lanes(out, (const real *)a.data + v->first * a.step, a.step, v->count, a.size);
    for (index_t k = 0; a.step == 0 && k < a.size; k++)
        out[k] = splat(((const real *)a.data)[k]);
}

/* Returns NULL for an operand that was not given. */
INLINE vec *read_operand(bank_visit *v, sf_operand a)
{
    vec *out = lanes_from(v, a.size);
    if (a.step > 0 || v->fresh)
        fill_operand(out, v, a);
    return a.data ? out : NULL;
}

INLINE lane_filter read_members(bank_visit *v)
{
    const sf_bank_call *c = v->call;
    index_t n = c->n, size = sf_member_size(n), step = c->count, count = v->count;
    vec *x = lanes_from(v, size);
    const real *column = (const real *)c->members + v->first;
    /* A large bank is in memory, in more rows than the processor can follow unasked. */
    if (step > CACHED_MEMBERS && v->first % CACHE_LINE_REALS == 0)
        for (index_t k = 0, ahead = 4 * CACHE_LINE_REALS; k < size; k++) {
            __builtin_prefetch(column + k * step + ahead);
            if (c->task == SF_PREDICT || c->task == SF_UPDATE)
                __builtin_prefetch((real *)c->out + v->first + k * step + ahead, 1);
        }
    if (likely(count == LANES))
        unrolled_by_four (index_t k = 0; k < size; k++)
            x[k] = load(column + k * step);
    else
        for (index_t k = 0; k < size; k++)
            x[k] = load_span(column + k * step, 0, count);
    return (lane_filter){n, x, x + n, x + size - n};
}

INLINE void write_members(const bank_visit *v, lane_filter f)
{
    index_t size = sf_member_size(f.n), step = v->call->count, count = v->count;
    real *column = (real *)v->call->out + v->first;
    if (likely(count == LANES))
        unrolled_by_four (index_t k = 0; k < size; k++)
            store(column + k * step, f.x[k]);
    else
        for (index_t k = 0; k < size; k++)
            store_span(column + k * step, 0, count, f.x[k]);
}

/* A member that is not has an infinite age. */
INLINE lanes is_sound(lane_filter f)
{
    vec sum = {0}, age = {0};
    for (index_t j = 0; j < f.n; j++)
        sum += magnitudes(f.x[j]), age = maxima(f.age[j], age);
    return (sum <= HALF_RANGE) & (age <= OLDEST);
}

/* out <- the packed covariance of order k, which may have come as its diagonal. Only the parts of
 * those that are `present`, if that is given, need be symmetric. */
static lanes pack_covariances(vec *out, const vec *given, index_t size, index_t k,
                              const lanes *present)
{
    real asymmetry = (REAL_BYTES == 4 ? 4 : 1024) * EPSILON;
    lanes regular = ALL_LANES;
    for (index_t j = 0; j < k; j++) {
        vec *column = column_of(out, j);
        column[j] = given[size > k ? j * (k + 1) : j], regular &= ~(column[j] < 0);
        for (index_t i = 0; i < j && size <= k; i++)
            column[i] = splat(0);
        for (index_t i = 0; i < j && size > k; i++) {
            vec upper = given[i * k + j], lower = given[j * k + i], gap = lower - upper;
            lanes absent = present ? ~(present[i] & present[j]) : ~ALL_LANES;
            regular &=
                (gap * gap <= asymmetry * asymmetry * column_of(out, i)[i] * column[j]) | absent;
            regular &= (magnitudes(upper) != INFINITY) & (magnitudes(lower) != INFINITY);
            column[i] = upper + gap / 2;
        }
    }
    return regular;
}

/* The noise on m values, which may come through G; as in a lane_map. It uses the space beyond
 * it, so all that is kept must be read first. */
static const vec *read_noise(bank_visit *v)
{
    const sf_bank_call *c = v->call;
    index_t m = c->m, q = c->q, size = packed_size(m);
    const vec *given = read_operand(v, c->noise), *g = read_operand(v, c->g);
    vec *out = lanes_from(v, size + m), *root = g ? lanes_from(v, packed_size(q)) : out;
    if (v->fresh || c->noise.step > 0) {
        v->noise_is_regular = pack_covariances(root, given, c->noise.size, q, NULL);
        v->noise_is_regular &= factor_covariances(root, q, v->space);
    }
    if (!v->fresh && c->noise.step + c->g.step == 0)
        return out;
    if (g) {
        vec *none = memset(v->space, 0, (size_t)(size + m) * sizeof(vec));
        map_factors(out, root, q, (lane_map){m, g, none, m}, none + size + m);
    }
    find_variances(out + size, out, m);
    return out;
}

static lanes predict_members(bank_visit *v)
{
    const sf_bank_call *c = v->call;
    lane_filter f = read_members(v);
    const vec *offset = read_operand(v, c->offset), *value = read_operand(v, c->value);
    const vec *a = read_operand(v, c->a), *noise = read_noise(v), *added = noise + packed_size(f.n);
    vec *moved = lanes_from(v, 2 * f.n);
    lanes regular = is_sound(f) & v->noise_is_regular;
    if (!value)
        map_estimates(moved, moved + f.n, f.x, f.n, f.n, a, offset);
    regular &= predict_factors(f.u, f.n, a, noise, v->space);
    for (index_t j = 0; j < f.n; j++) {
        vec d = column_of(f.u, j)[j], age = f.age[j] + 1, x = value ? value[j] : moved[j];
        if (REAL_BYTES == 4 && !value) /* the rounding of x counts too; see record_noise */
            age += keep(HALF_DIGITS * magnitudes(x) / roots(d),
                        (x != f.x[j]) | (offset ? offset[j] != 0 : ~ALL_LANES));
        f.x[j] = x, f.age[j] = keep(age, added[j] < SLIGHT * d);
    }
    write_members(v, f);
    return regular & is_sound(f);
}

static lanes update_members(bank_visit *v)
{
    const sf_bank_call *c = v->call;
    lane_filter f = read_members(v);
    index_t m = c->m;
    lane_update o = {f.n, m, c->noise.size > m, NULL};
    const vec *h = read_operand(v, c->a), *y = read_operand(v, c->value);
    const vec *given = read_operand(v, c->noise);
    vec *r = lanes_from(v, packed_size(m)), *residuals = lanes_from(v, 2 * m);
    vec *sizes = residuals + m;
    lanes *present = (lanes *)lanes_from(v, m), regular = is_sound(f);
    o.gains = lanes_from(v, gains_size(o));
    for (index_t k = 0; (v->fresh || c->a.step > 0) && k < m * f.n; k++)
        v->design_is_regular =
            (k > 0 ? v->design_is_regular : ALL_LANES) & (magnitudes(h[k]) != INFINITY);
    map_estimates(residuals, sizes, f.x, f.n, m, h, NULL);
    for (index_t l = 0; l < m; l++) {
        present[l] = (y[l] == y[l]) & (given[o.correlated ? l * (m + 1) : l] != INFINITY);
        residuals[l] = c->is_residual ? y[l] : y[l] - residuals[l];
        sizes[l] += sizes[l] + magnitudes(y[l]), regular &= magnitudes(y[l]) != INFINITY;
    }
    if (v->fresh || c->noise.step > 0 || o.correlated)
        v->noise_is_regular = pack_covariances(r, given, c->noise.size, m, present);
    lane_tally tally = empty_tally();
    regular &= update_factors(f.u, f.age, o, h, r, present, v->space);
    update_estimates(f.x, f.x, o, residuals, sizes, &tally, v->space);
    write_members(v, f);
    vec loglike = log_likelihoods(&tally);
    double *restrict out = c->loglike + v->first, *restrict chi2 = c->chi2 + v->first;
    index_t *restrict nobs = c->nobs + v->first;
    if (likely(v->count == LANES))
        unrolled_for (int l = 0; l < LANES; l++)
            out[l] = loglike[l], chi2[l] += tally.nis[l], nobs[l] += (int)tally.used[l];
    else
        for (index_t l = 0; l < v->count; l++)
            out[l] = loglike[l], chi2[l] += tally.nis[l], nobs[l] += (int)tally.used[l];
    return regular & tally.regular & v->noise_is_regular & v->design_is_regular & is_sound(f);
}

/* The covariance of H x + v is factored once, and each candidate is solved against it. That
 * needs no history, so it serves the members that stand apart too. */
static lanes gate_members(bank_visit *v)
{
    const sf_bank_call *c = v->call;
    lane_filter f = read_members(v);
    index_t m = c->m, total = c->candidates.rows;
    const vec *value = read_operand(v, c->value);
    const vec *h = read_operand(v, c->a), *noise = read_noise(v);
    vec *u = lanes_from(v, packed_size(m)), *expected = lanes_from(v, m), *e = lanes_from(v, m);
    lanes regular = map_factors(u, f.u, f.n, (lane_map){m, h, noise, 0}, v->space);
    map_estimates(expected, e, f.x, f.n, m, h, NULL);
    for (index_t j = 0; j < m; j++) {
        real exact = (REAL_BYTES == 4 ? 8 : 1) * (real)sf_exact_ratio(EPSILON);
        expected[j] = value ? value[j] : expected[j];
        vec *d = column_of(u, j) + j, size = value ? value[j] : e[j];
        *d = 1 / *d, regular &= v->noise_is_regular & (size * *d * size <= exact * exact);
    }
    for (index_t first = 0; first < total && !abandoned(first / LANES, 16 * m * m);
         first += LANES) {
        vec nis[LANES] = {0};
        index_t count = fewer(LANES, total - first);
        for (index_t l = 0; l < count; l++) {
            const real *z = (const real *)c->candidates.data + (first + l) * m;
            for (index_t j = m - 1; j >= 0; j--) {
                vec own = z[j] - expected[j];
                for (index_t k = j + 1; k < m; k++)
                    own = msub(column_of(u, k)[j], e[k], own);
                e[j] = own, nis[l] = madd(own * column_of(u, j)[j], own, nis[l]);
            }
            regular &= nis[l] <= LARGEST;
        }
        from_lanes((real *)c->out + v->first * total + first, total, (1u << v->count) - 1, nis,
                   count);
    }
    return regular;
}

/* The standard deviations if m is 1, and otherwise P. */
static lanes read_out_members(bank_visit *v)
{
    const sf_bank_call *c = v->call;
    lane_filter f = read_members(v);
    index_t n = f.n, size = c->m == 1 ? n : n * n;
    vec *out = lanes_from(v, size), *variances = lanes_from(v, n);
    lanes regular = is_sound(f);
    find_variances(variances, f.u, n);
    for (index_t j = 0; j < n; j++) {
        regular &= variances[j] <= LARGEST;
        out[c->m == 1 ? j : j * n + j] = c->m == 1 ? roots(variances[j]) : variances[j];
        for (index_t i = 0; c->m > 1 && i < j; i++) {
            vec sum = column_of(f.u, j)[i] * column_of(f.u, j)[j];
            for (index_t k = j + 1; k < n; k++)
                sum = madd(column_of(f.u, k)[i] * column_of(f.u, k)[k], column_of(f.u, k)[j], sum);
            out[i * n + j] = out[j * n + i] = sum;
        }
    }
    from_lanes((real *)c->out + v->first * size, size, (1u << v->count) - 1, out, size);
    return regular;
}

static double bank_products(const sf_bank_call *c)
{
    index_t side = c->n + c->m + 4;
    return (double)(side * side * (c->task == SF_PREDICT ? c->n : 4) +
                    c->candidates.rows * c->m * c->m);
}

static sf_status visit_item(void *context, index_t item, void *space, sf_poller *poller)
{
    static lanes (*const tasks[])(bank_visit *) = {[SF_PREDICT] = predict_members,
                                                   [SF_UPDATE] = update_members,
                                                   [SF_GATE] = gate_members,
                                                   [SF_READ_OUT] = read_out_members};
    const sf_bank_call *c = context;
    bank_visit v = {.call = c, .first = item * MEMBERS_AN_ITEM, .fresh = true};
    for (index_t end = fewer(c->count, v.first + MEMBERS_AN_ITEM); v.first < end;
         v.first += LANES) {
        v.count = fewer(LANES, end - v.first), v.space = (vec *)aligned(space);
        mark_irregular(c->irregular + v.first, v.count, tasks[c->task](&v));
        v.fresh = false;
    }
    return status_after(poller, MEMBERS_AN_ITEM * bank_products(c));
}

/* Scratch: sf_bank_size. */
static sf_status visit_bank(sf_bank_call call, void *space, sf_poller *poller)
{
    return for_each_item(call.count, visit_item, &call, bank_products(&call), sf_bank_size(call),
                         space, poller);
}
#endif
