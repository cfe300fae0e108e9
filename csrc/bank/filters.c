/* The calls of a bank of UD filters: each reads some vectors of members, steps them, and writes
 * them. */
#ifndef SQRTFILT_BANK_FILTERS_C
#define SQRTFILT_BANK_FILTERS_C
#include "lanes.c"
#include "ud.c"

#define OLDEST (HALF_DIGITS / (4 * EPSILON)) /* an eighth of the drift at which a filter warns */

enum { CACHED_MEMBERS = 4096 };

/* Some vectors of members: ABREAST full ones, or one. Each has scratch of its own, `apart` from the
 * next. What all members share is read only while it is `fresh`, and kept. */
typedef struct {
    const sf_bank_call *call;
    index_t first, count, apart; /* `count` is of the members in each vector */
    int vectors;
    bool fresh;
    lanes noise_is_regular[ABREAST], design_is_regular[ABREAST];
    vec *space;
} bank_visit;

/* Vector g has its scratch at the offset `at`. */
#define each_vector(vectors) unrolled_for (index_t g = 0, at = 0; g < (vectors); g++, at += apart)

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
    for (index_t g = 0; g < v->vectors; g++, out += v->apart) {
        index_t first = v->first + g * LANES;
        bool followed =
            (v->call->count - first - LANES) * a.step >= LANES; /* so reads may run on */
        if (a.step > 0)
            to_lanes(out, (const real *)a.data + first * a.step, a.step, v->count,
                     followed ? padded(a.size) : a.size);
        for (index_t k = 0; a.step == 0 && k < a.size; k++)
            out[k] = splat(((const real *)a.data)[k]);
    }
}

/* Returns NULL for an operand that was not given. */
INLINE vec *read_operand(bank_visit *v, sf_operand a)
{
    vec *out = lanes_from(v, a.size);
    if (a.step > 0 || v->fresh)
        fill_operand(out, v, a);
    return a.data ? out : NULL;
}

INLINE lane_filter read_members(bank_visit *v, int vectors, index_t n)
{
    const sf_bank_call *c = v->call;
    index_t size = sf_member_size(n), step = c->count, apart = v->apart;
    index_t count = vectors > 1 ? LANES : v->count;
    vec *x = lanes_from(v, size);
    const real *column = (const real *)c->members + v->first;
    /* A large bank is in memory, in more rows than the processor can follow unasked. */
    if (step > CACHED_MEMBERS && v->first % CACHE_LINE_REALS == 0)
        for (index_t k = 0, ahead = 4 * CACHE_LINE_REALS; k < size; k++)
            for (index_t l = 0; l < vectors * LANES; l += CACHE_LINE_REALS) {
                __builtin_prefetch(column + k * step + ahead + l);
                if (c->task == SF_PREDICT || c->task == SF_UPDATE)
                    __builtin_prefetch((real *)c->out + v->first + k * step + ahead + l, 1);
            }
    for (index_t k = 0; k < size; k++)
        each_vector (vectors)
            x[at + k] = load_span(column + k * step + g * LANES, 0, count);
    return (lane_filter){n, x, x + n, x + size - n};
}

INLINE void write_members(const bank_visit *v, int vectors, lane_filter f)
{
    index_t size = sf_member_size(f.n), step = v->call->count, apart = v->apart;
    index_t count = vectors > 1 ? LANES : v->count;
    real *column = (real *)v->call->out + v->first;
    for (index_t k = 0; k < size; k++)
        each_vector (vectors)
            store_span(column + k * step + g * LANES, 0, count, f.x[at + k]);
}

/* A member that is not sound has an infinite age. */
INLINE void require_sound(lanes *restrict regular, lane_filter f, int vectors, index_t apart)
{
    vec sum[ABREAST] = {0}, age[ABREAST] = {0};
    for (index_t j = 0; j < f.n; j++)
        each_vector (vectors)
            sum[g] += magnitudes(f.x[at + j]), age[g] = maxima(f.age[at + j], age[g]);
    each_vector (vectors)
        regular[g] &= (sum[g] <= HALF_RANGE) & (age[g] <= OLDEST);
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
    const vec *given = read_operand(v, c->noise), *map = read_operand(v, c->g);
    vec *out = lanes_from(v, size + m), *root = map ? lanes_from(v, packed_size(q)) : out;
    if (!v->fresh && c->noise.step + c->g.step == 0)
        return out;
    for (index_t g = 0, at = 0; g < v->vectors; g++, at += v->apart) {
        if (v->fresh || c->noise.step > 0) {
            v->noise_is_regular[g] =
                pack_covariances(root + at, given + at, c->noise.size, q, NULL);
            v->noise_is_regular[g] &= factor_covariances(root + at, q, v->space);
        }
        if (map) {
            vec *none = memset(v->space, 0, (size_t)(size + m) * sizeof(vec));
            map_factors(out + at, root + at, q, (lane_map){m, map + at, none, m}, none + size + m);
        }
        find_variances(out + at + size, out + at, m);
    }
    return out;
}

INLINE void predict_members(bank_visit *v, int vectors, index_t n, lanes *restrict regular)
{
    const sf_bank_call *c = v->call;
    index_t apart = v->apart;
    lane_filter f = read_members(v, vectors, n);
    const vec *offset = read_operand(v, c->offset), *value = read_operand(v, c->value);
    const vec *a = read_operand(v, c->a), *noise = read_noise(v), *added = noise + packed_size(n);
    vec *moved = lanes_from(v, n);
    require_sound(regular, f, vectors, apart);
    each_vector (vectors)
        regular[g] &=
            v->noise_is_regular[g] & predict_factors(f.u + at, n, a + at, noise + at, v->space);
    for (index_t i = 0; i < n; i++) {
        vec sum[ABREAST];
        each_vector (vectors)
            sum[g] = value ? value[at + i] : offset ? offset[at + i] : splat(0);
        for (index_t j = 0; j < n && !value; j++)
            each_vector (vectors)
                sum[g] = madd(a[at + i * n + j], f.x[at + j], sum[g]);
        each_vector (vectors)
            moved[at + i] = sum[g];
    }
    for (index_t j = 0; j < n; j++)
        each_vector (vectors) {
            index_t k = at + j;
            vec d = column_of(f.u, j)[k], age = f.age[k] + 1, x = moved[k];
            if (REAL_BYTES == 4 && !value) /* the rounding of x counts too; see record_noise */
                age += keep(HALF_DIGITS * magnitudes(x) / roots(d),
                            (x != f.x[k]) | (offset ? offset[k] != 0 : ~ALL_LANES));
            f.x[k] = x, f.age[k] = keep(age, added[k] < SLIGHT * d);
        }
    write_members(v, vectors, f);
    require_sound(regular, f, vectors, apart);
}

INLINE void update_members(bank_visit *v, int vectors, index_t n, lanes *restrict regular)
{
    const sf_bank_call *c = v->call;
    index_t m = c->m, apart = v->apart, count = vectors > 1 ? LANES : v->count;
    lane_filter f = read_members(v, vectors, n);
    lane_update o = {n, m, c->noise.size > m, NULL};
    const vec *h = read_operand(v, c->a), *y = read_operand(v, c->value);
    const vec *given = read_operand(v, c->noise);
    vec *r = lanes_from(v, packed_size(m)), *residuals = lanes_from(v, 2 * m);
    vec *sizes = residuals + m, *gains = lanes_from(v, gains_size(o));
    lanes *present = (lanes *)lanes_from(v, m);
    require_sound(regular, f, vectors, apart);
    for (index_t k = 0; (v->fresh || c->a.step > 0) && k < m * n; k++)
        each_vector (vectors)
            v->design_is_regular[g] =
                (k > 0 ? v->design_is_regular[g] : ALL_LANES) & (magnitudes(h[at + k]) != INFINITY);
    for (index_t l = 0; l < m; l++) {
        vec sum[ABREAST] = {0}, size[ABREAST] = {0};
        for (index_t j = 0; j < n; j++)
            each_vector (vectors) {
                sum[g] = madd(h[at + l * n + j], f.x[at + j], sum[g]);
                size[g] = maxima(magnitudes(h[at + l * n + j] * f.x[at + j]), size[g]);
            }
        index_t variance = o.correlated ? l * (m + 1) : l;
        each_vector (vectors) {
            vec value = y[at + l];
            present[at + l] = (value == value) & (given[at + variance] != INFINITY);
            residuals[at + l] = c->is_residual ? value : value - sum[g];
            sizes[at + l] = size[g] + (size[g] + magnitudes(value));
            regular[g] &= magnitudes(value) != INFINITY;
        }
    }
    if (v->fresh || c->noise.step > 0 || o.correlated)
        for (index_t g = 0, at = 0; g < vectors; g++, at += apart)
            v->noise_is_regular[g] =
                pack_covariances(r + at, given + at, c->noise.size, m, present + at);
    lane_tally tally[ABREAST];
    each_vector (vectors) {
        o.gains = gains + at, tally[g] = empty_tally();
        regular[g] &=
            update_factors(f.u + at, f.age + at, o, h + at, r + at, present + at, v->space);
    }
    each_vector (vectors) {
        o.gains = gains + at;
        update_estimates(f.x + at, f.x + at, o, residuals + at, sizes + at, tally + g, v->space);
    }
    write_members(v, vectors, f);
    require_sound(regular, f, vectors, apart);
    each_vector (vectors) {
        vec loglike = log_likelihoods(tally + g), nis = tally[g].nis, used = tally[g].used;
        index_t first = v->first + g * LANES, *restrict nobs = c->nobs + first;
        double *restrict out = c->loglike + first, *restrict chi2 = c->chi2 + first;
        for (index_t l = 0; l < count; l++)
            out[l] = loglike[l], chi2[l] += nis[l], nobs[l] += (int)used[l];
        regular[g] &= tally[g].regular & v->noise_is_regular[g] & v->design_is_regular[g];
    }
}

INLINE void step_members(bank_visit *v, int vectors, index_t n, lanes *restrict regular)
{
    if (v->call->task == SF_PREDICT)
        predict_members(v, vectors, n, regular);
    else
        update_members(v, vectors, n, regular);
}

/* The covariance of H x + v is factored once, and each candidate is solved against it. That
 * needs no history, so it serves the members that stand apart too. */
static lanes gate_members(bank_visit *v)
{
    const sf_bank_call *c = v->call;
    lane_filter f = read_members(v, 1, c->n);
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
        *d = 1 / *d, regular &= *v->noise_is_regular & (size * *d * size <= exact * exact);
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
    lane_filter f = read_members(v, 1, c->n);
    index_t n = f.n, size = c->m == 1 ? n : n * n;
    vec *out = lanes_from(v, size), *variances = lanes_from(v, n);
    lanes regular = ALL_LANES;
    require_sound(&regular, f, 1, 0);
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
    const sf_bank_call *c = context;
    bank_visit v = {.call = c, .first = item * MEMBERS_AN_ITEM, .fresh = true};
    index_t end = fewer(c->count, v.first + MEMBERS_AN_ITEM);
    bool steps = c->task == SF_PREDICT || c->task == SF_UPDATE;
    v.apart = sf_bank_size(*c) / SF_WIDEST_VECTOR - 1;
    for (; v.first < end; v.first += v.vectors * LANES, v.fresh = false) {
        lanes regular[ABREAST];
        bool whole = steps && end - v.first >= ABREAST * LANES;
        v.vectors = whole ? ABREAST : 1, v.count = fewer(LANES, end - v.first);
        v.space = (vec *)aligned(space);
        for (int g = 0; g < ABREAST; g++)
            regular[g] = ALL_LANES;
#define STEP_MEMBERS(n) step_members(&v, ABREAST, n, regular)
        if (whole)
            FOR_TINY_ORDER(STEP_MEMBERS, c->n, STEP_MEMBERS(c->n));
        else if (steps)
            step_members(&v, 1, c->n, regular);
        else
            regular[0] = c->task == SF_GATE ? gate_members(&v) : read_out_members(&v);
        for (int g = 0; g < v.vectors; g++)
            mark_irregular(c->irregular + v.first + g * LANES, v.count, regular[g]);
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
