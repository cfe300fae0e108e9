/* The calls of a bank of UD filters: each reads a vector of members, steps them, and writes them.
 */
#ifndef SQRTFILT_BANK_FILTERS_C
#define SQRTFILT_BANK_FILTERS_C
#include "lanes.c"
#include "ud.c"

/* A vector of members. What they all share is read only while it is `fresh`, and kept. */
typedef struct {
    const sf_bank_call *call;
    index_t first, count;
    bool fresh;
    lanes noise_is_regular;
    vec *space;
} bank_visit;

INLINE vec *lanes_from(bank_visit *v, index_t count)
{
    return (v->space += padded(count)) - padded(count);
}

/* Returns NULL for an operand that was not given. */
static vec *read_operand(bank_visit *v, sf_operand a)
{
    vec *out = lanes_from(v, a.size);
    if (a.step > 0)
        to_lanes(out, (const real *)a.data + v->first * a.step, a.step, v->count, a.size);
    for (index_t k = 0; a.step == 0 && v->fresh && k < a.size; k++)
        out[k] = splat(((const real *)a.data)[k]);
    return a.data ? out : NULL;
}

INLINE lane_filter read_members(bank_visit *v, index_t n)
{
    const sf_bank_call *c = v->call;
    index_t size = sf_member_size(n);
    vec *x = lanes_from(v, size + n);
    const real *column = (const real *)c->members + v->first;
    for (index_t k = 0, step = c->count, count = v->count; k < size; k++)
        x[k] = likely(count == LANES) ? load(column + k * step)
                                      : load_span(column + k * step, 0, count);
    lane_filter f = {n, x, x + n, x + size - n, x + size};
    find_variances(f);
    return f;
}

INLINE void write_members(const bank_visit *v, lane_filter f)
{
    const sf_bank_call *c = v->call;
    real *column = (real *)c->out + v->first;
    for (index_t k = 0, step = c->count, count = v->count; k < sf_member_size(f.n); k++)
        likely(count == LANES) ? store(column + k * step, f.x[k])
                               : store_span(column + k * step, 0, count, f.x[k]);
}

/* The covariance of order k, which may have come as its diagonal, in a matrix of its own. */
INLINE void copy_covariance(lane_matrix to, const vec *given, index_t size)
{
    index_t k = to.rows;
    for (index_t i = 0; i < k; i++)
        for (index_t j = 0; j < k; j++)
            to.data[i * k + j] = size == k * k ? given[i * k + j] : i == j ? given[i] : splat(0);
}

/* The sources of the noise on m values, which may come through G. */
static lane_matrix read_noise(bank_visit *v)
{
    const sf_bank_call *c = v->call;
    index_t m = c->m, q = c->q;
    const vec *given = read_operand(v, c->noise), *g = read_operand(v, c->g);
    lane_matrix root = {.data = lanes_from(v, q * q), .rows = q, .columns = q};
    root.weights = lanes_from(v, q);
    lane_matrix sources = {g ? lanes_from(v, m * q) : root.data, root.weights, m, q};
    if (v->fresh || c->noise.step > 0) {
        copy_covariance(root, given, c->noise.size);
        v->noise_is_regular = factor_covariances(root, v->space);
    }
    for (index_t i = 0; g && (v->fresh || c->noise.step + c->g.step > 0) && i < m; i++)
        for (index_t l = 0; l < q; l++) {
            vec sum = {0};
            for (index_t k = 0; k <= l; k++)
                sum = madd(g[i * q + k], root.data[k * q + l], sum);
            sources.data[i * q + l] = sum;
        }
    return sources;
}

/* out <- A x + offset, or the value that was given in its place. */
INLINE void expect_lanes(vec *out, lane_filter f, lane_matrix a, const vec *offset,
                         const vec *value)
{
    for (index_t i = 0; i < a.rows; i++) {
        out[i] = value ? value[i] : offset ? offset[i] : splat(0);
        for (index_t j = 0; !value && j < f.n; j++)
            out[i] = madd(a.data[i * f.n + j], f.x[j], out[i]);
    }
}

INLINE lanes predict_members(bank_visit *v, index_t n)
{
    const sf_bank_call *c = v->call;
    lane_filter f = read_members(v, n);
    lane_matrix a = {read_operand(v, c->a), NULL, f.n, f.n}, noise = read_noise(v);
    const vec *offset = read_operand(v, c->offset), *value = read_operand(v, c->value);
    vec *added = lanes_from(v, f.n), *x = lanes_from(v, f.n);
    lanes regular = is_sound(f) & v->noise_is_regular;
    regular &= map_lanes(f.u, added, f, a, noise, v->space);
    expect_lanes(x, f, a, offset, value);
    for (index_t j = 0; j < f.n; j++) {
        vec d = column_of(f.u, j)[j], age = f.age[j] + 1;
        if (REAL_BYTES == 4 && !value) /* the rounding of x counts too; see record_noise */
            age += keep(HALF_DIGITS * magnitudes(x[j]) / roots(d),
                        (x[j] != f.x[j]) | (offset ? offset[j] != 0 : ~ALL_LANES));
        f.x[j] = x[j], f.age[j] = keep(age, added[j] < SLIGHT * d);
    }
    write_members(v, f);
    return regular & is_sound(f);
}

/* Makes the rows [H, residual, size] independent, with the weights of R for their variances. */
INLINE void decorrelate_lanes(vec *rows, index_t width, lane_matrix r)
{
    for (index_t l = r.rows - 1; l > 0; l--)
        for (index_t i = 0; i < l; i++) {
            vec share = r.data[i * r.rows + l], *row = rows + i * width;
            for (index_t j = 0; j < width - 1; j++)
                row[j] = msub(share, rows[l * width + j], row[j]);
            row[width - 1] = madd(magnitudes(share), rows[l * width + width - 1], row[width - 1]);
        }
}

/* The logarithms are taken a member at a time, in float64. */
static void write_likelihoods(const bank_visit *v, const vec *variances, vec nis, vec used)
{
    const sf_bank_call *c = v->call;
    for (index_t l = 0, b = v->first; l < v->count; l++, b++) {
        double product = 1, total = used[l] * 1.8378770664093455 /* log 2 pi */ + nis[l];
        for (index_t i = 0; i < c->m; i++)
            if (!likely((product *= variances[i][l]) < 0x1p500 && product > 0x1p-500))
                total += log(product), product = 1;
        c->loglike[b] = 0 - (total + log(product)) / 2;
        c->chi2[b] += nis[l], c->nobs[b] += (index_t)used[l];
    }
}

/* A missing observation becomes a row of zeros, with the variance 1. */
INLINE lanes update_members(bank_visit *v, index_t n)
{
    const sf_bank_call *c = v->call;
    lane_filter f = read_members(v, n);
    index_t m = c->m, width = n + 2;
    const vec *h = read_operand(v, c->a), *y = read_operand(v, c->value);
    const vec *given = read_operand(v, c->noise);
    vec *rows = lanes_from(v, m * width), *shift = lanes_from(v, n), used = {0}, nis = {0};
    lane_matrix r = {.data = lanes_from(v, m * m), .rows = m, .columns = m};
    r.weights = lanes_from(v, m);
    lanes *present = (lanes *)lanes_from(v, m), regular = is_sound(f);
    bool correlated = c->noise.size > m;
    for (index_t l = 0; l < m; l++) {
        vec *row = rows + l * width, variance = given[correlated ? l * (m + 1) : l], sum = {0};
        vec size = magnitudes(y[l]);
        present[l] = (y[l] == y[l]) & (variance != INFINITY);
        lanes valid = (size != INFINITY) & ~(variance < 0);
        for (index_t j = 0; j < n; j++) {
            vec term = (row[j] = keep(h[l * n + j], present[l])) * f.x[j];
            sum += term, size += magnitudes(term), valid &= magnitudes(h[l * n + j]) != INFINITY;
        }
        row[n] = keep(c->is_residual ? y[l] : y[l] - sum, present[l]);
        row[n + 1] = keep(size, present[l]), r.weights[l] = either(present[l], variance, splat(1));
        regular &= valid, used += keep(splat(1), present[l]);
    }
    if (correlated) {
        for (index_t i = 0; i < m; i++)
            for (index_t j = 0; j < m; j++) {
                vec entry = given[i * m + j];
                regular &= i == j ? ALL_LANES : magnitudes(entry) != INFINITY;
                r.data[i * m + j] = either(present[i] & present[j], entry, splat(i == j));
            }
        regular &= factor_covariances(r, v->space);
        decorrelate_lanes(rows, width, r);
    }
    for (index_t j = 0; j < n; j++)
        shift[j] = splat(0);
    for (index_t l = 0; l < m; l++) {
        const vec *row = rows + l * width;
        lane_innovation news =
            observe_lanes(f, shift, row, row[n], row[n + 1], r.weights[l], v->space);
        regular &= news.regular, nis += news.nis, r.weights[l] = news.variance;
    }
    for (index_t j = 0; j < n; j++)
        f.x[j] += shift[j];
    write_members(v, f);
    write_likelihoods(v, r.weights, nis, used);
    return regular & is_sound(f);
}

/* The covariance of H x + v is factored once, and each candidate is solved against it. That
 * needs no history, so it serves the members that stand apart too. */
static lanes gate_members(bank_visit *v)
{
    const sf_bank_call *c = v->call;
    lane_filter f = read_members(v, c->n);
    index_t m = c->m, total = c->candidates.rows;
    lane_matrix h = {read_operand(v, c->a), NULL, m, f.n}, noise = read_noise(v);
    const vec *value = read_operand(v, c->value);
    vec *u = lanes_from(v, m * (m + 1) / 2), *expected = lanes_from(v, m), *e = lanes_from(v, m);
    lanes regular = v->noise_is_regular & map_lanes(u, e, f, h, noise, v->space);
    expect_lanes(expected, f, h, NULL, value);
    for (index_t j = 0; j < m; j++) {
        vec *d = column_of(u, j) + j;
        real exact = (REAL_BYTES == 4 ? 8 : 1) * (real)sf_exact_ratio(EPSILON);
        vec size = magnitudes(expected[j]);
        for (index_t k = 0; !value && k < f.n; k++)
            size = maxima(size, magnitudes(h.data[j * f.n + k] * f.x[k]));
        *d = 1 / *d, regular &= size * *d * size <= exact * exact;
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
    lane_filter f = read_members(v, c->n);
    index_t n = f.n, size = c->m == 1 ? n : n * n;
    vec *out = lanes_from(v, size);
    lanes regular = is_sound(f);
    for (index_t j = 0; j < n; j++) {
        regular &= f.variances[j] <= LARGEST;
        out[c->m == 1 ? j : j * n + j] = c->m == 1 ? roots(f.variances[j]) : f.variances[j];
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

static lanes predict_any(bank_visit *v)
{
    return FOR_ORDER(predict_members, v, v->call->n);
}

static lanes update_any(bank_visit *v)
{
    return FOR_ORDER(update_members, v, v->call->n);
}

static double bank_products(const sf_bank_call *c)
{
    index_t side = c->n + c->m + 4;
    return (double)(side * side * (c->task == SF_PREDICT ? c->n : 4) +
                    c->candidates.rows * c->m * c->m);
}

static sf_status visit_item(void *context, index_t item, void *space, sf_poller *poller)
{
    static lanes (*const tasks[])(bank_visit *) = {[SF_PREDICT] = predict_any,
                                                   [SF_UPDATE] = update_any,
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
