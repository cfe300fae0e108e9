/* Rows into a stack of dense factors, or out of them. */
#ifndef SQRTFILT_BANK_STACK_C
#define SQRTFILT_BANK_STACK_C
#include "../conditioning/downdate_check.c"
#include "lanes.c"

enum { ABREAST_ORDER = 10 }; /* longer rows hide the wait for each root by themselves */

/* Whether each factor has positive pivots, and nothing near the ends of the range. One that is
 * diagonal must be so on both sides, or it may be meant for the other triangle. */
INLINE lanes are_regular_factors(const vec *r, sf_stack s)
{
    vec own = {0}, other = {0}, pivots = {0};
    lanes regular = ~(lanes){0};
    for (index_t i = 0; i < s.n; i++) {
        regular &= r[i * (s.n + 1)] >= 1 / HALF_RANGE, pivots += r[i * (s.n + 1)];
        vec row = {0}, column = {0};
        for (index_t j = i + 1; j < s.n; j++) {
            row += magnitudes(r[i * s.row_step + j * s.column_step]);
            column += magnitudes(r[j * s.row_step + i * s.column_step]);
        }
        own += row, other += column;
    }
    return regular & (own + pivots <= HALF_RANGE / 2) & ((own > 0) | (other == 0));
}

/* The rotation for pivot i; to downdate, a hyperbolic one in mixed form. Returns the share of
 * det R'R that a downdate keeps. */
INLINE vec rotate_in_lanes(vec *r, vec *w, sf_stack s, index_t i, bool downdate)
{
    vec *row = r + i * s.row_step, d = r[i * (s.n + 1)];
    vec size = roots(downdate ? (d - w[i]) * (d + w[i]) : madd(d, d, w[i] * w[i]));
    vec inverse = 1 / (downdate ? d : size), sine = w[i] * inverse;
    vec cosine = (downdate ? size : d) * inverse, secant = downdate ? d / size : cosine;
    r[i * (s.n + 1)] = size;
    for (index_t j = i + 1; j < s.n; j++) {
        vec old = row[j * s.column_step];
        vec new = downdate ? secant * msub(sine, w[j], old) : madd(sine, w[j], cosine * old);
        w[j] = msub(sine, downdate ? new : old, cosine * w[j]), row[j * s.column_step] = new;
    }
    return cosine * cosine;
}

/* Changes the members first:end, which fill at most ABREAST vectors. */
static void change_lanes(const sf_stack_change *c, index_t first, index_t end, vec *space)
{
    sf_stack s = c->source;
    index_t size = s.n * s.n, apart = padded(size) + padded(s.n);
    vec total[ABREAST], kept[ABREAST];
    lanes regular[ABREAST];
    index_t vectors = (end - first + LANES - 1) / LANES;
    for (index_t g = 0, at = first; g < vectors; g++, at += LANES) {
        vec *r = space + g * apart;
        to_lanes(r, (const real *)s.data + at * s.step, s.step, fewer(LANES, end - at), size);
        regular[g] = c->all_regular ? ALL_LANES : are_regular_factors(r, s);
        total[g] = splat(0), kept[g] = splat(1);
    }
    vec *rows = space + padded(size);
    for (index_t l = 0; l < c->count && !abandoned(l, (end - first) * size); l++) {
        for (index_t g = 0, at = first; g < vectors; g++, at += LANES) {
            to_lanes(rows + g * apart, (const real *)c->rows + at * c->step + l * s.n, c->step,
                     fewer(LANES, end - at), s.n);
            for (index_t j = 0; j < s.n; j++)
                total[g] += magnitudes(rows[g * apart + j]);
        }
        for (index_t i = 0; i < s.n && (c->downdate || c->to.data); i++)
            for (index_t g = 0; g < vectors; g++)
                if (c->downdate)
                    kept[g] *= rotate_in_lanes(space + g * apart, rows + g * apart, s, i, true);
                else
                    rotate_in_lanes(space + g * apart, rows + g * apart, s, i, false);
    }
    /* The general code looks no closer at a downdate that keeps this much, in either precision. */
    real least = (REAL_BYTES == 4 ? 8 : 1) * PLAINLY_SAFE * PLAINLY_SAFE;
    for (index_t g = 0, at = first; g < vectors; g++, at += LANES) {
        vec *r = space + g * apart;
        regular[g] &= (total[g] <= HALF_RANGE / 2) & (kept[g] >= least);
        unsigned chosen = mark_irregular(c->irregular + at, fewer(LANES, end - at), regular[g]);
        for (index_t i = 0; c->to.data && c->to.data != s.data && i < s.n; i++)
            for (index_t j = 0; j < i; j++)
                r[i * s.row_step + j * s.column_step] = splat(0);
        if (c->to.data)
            from_lanes((real *)c->to.data + at * c->to.step, c->to.step, chosen, r, size);
    }
}

/* Whether an update surely finds all of the members first:end regular. It reads them as they lie,
 * and so is faster than judging each. Scratch: two members. */
static bool are_all_regular(const sf_stack_change *c, index_t first, index_t end, real *sums)
{
    sf_stack s = c->source;
    index_t size = s.n * s.n;
    real *least = sums + padded(size);
    if (c->step != c->count * s.n || !(vector_abs_sum((const real *)c->rows + first * c->step,
                                                      (end - first) * c->step) <= HALF_RANGE / 2))
        return false;
    for (index_t k = 0; k < size; k += LANES)
        store(sums + k, splat(0)), store(least + k, splat(-LARGEST));
    enum { AT_ONCE = 4 }; /* members; the last may be read again, which errs on the safe side */
    for (; first < end; first += AT_ONCE)
        for (index_t k = 0; k < size; k += LANES) {
            vec sum = load(sums + k), most = load(least + k);
            unrolled_for (int l = 0; l < AT_ONCE; l++) {
                const real *r = (const real *)s.data + fewer(first + l, end - 1) * s.step;
                vec v = likely(k + LANES <= size) ? load(r + k) : load_span(r + k, 0, size - k);
                __builtin_prefetch(r + k + 2 * AT_ONCE * s.step);
                sum += magnitudes(v), most = maxima(-v, most);
            }
            store(sums + k, sum), store(least + k, most);
        }
    bool regular = true;
    for (index_t i = 0; i < s.n; i++) {
        regular &= -least[i * (s.n + 1)] >= 1 / HALF_RANGE;
        for (index_t j = 0; j < i; j++)
            regular &= sums[i * s.row_step + j * s.column_step] == 0;
    }
    return regular && vector_abs_sum(sums, size) <= HALF_RANGE / 2;
}

static sf_status change_item(void *context, index_t item, void *space, sf_poller *poller)
{
    const sf_stack_change *c = context;
    index_t count = c->source.count, n = c->source.n;
    /* The check goes backward, so that the change starts with what is still in the cache. */
    index_t first = (c->to.data ? item : (count - 1) / MEMBERS_AN_ITEM - item) * MEMBERS_AN_ITEM;
    index_t end = fewer(count, first + MEMBERS_AN_ITEM);
    index_t step = n <= ABREAST_ORDER ? ABREAST * LANES : LANES;
    if (!c->to.data && !c->downdate && are_all_regular(c, first, end, aligned(space)))
        memset(c->irregular + first, 0, (size_t)(end - first));
    else
        for (; first < end; first += step)
            change_lanes(c, first, fewer(first + step, end), (vec *)aligned(space));
    return status_after(poller, (double)(MEMBERS_AN_ITEM * (c->count + 4) * (n + 4) * (n + 4)));
}

/* Unless the change is in place, the other triangle of each result is made zero. The two stacks
 * have the same row and column steps. Scratch: sf_change_stack_size. */
static sf_status change_stack(sf_stack_change change, void *space, sf_poller *poller)
{
    index_t n = change.source.n, products = (change.count + 4) * (n + 4) * (n + 4);
    return for_each_item(change.source.count, change_item, &change, (double)products,
                         sf_change_stack_size(n), space, poller);
}
#endif
