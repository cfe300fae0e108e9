/* Orthogonal triangularisation of tracked rows, with the heaviest row as each pivot (Powell and
 * Reid). The rows may be information, or sources of noise. An infinite one is then an exact
 * constraint or a diffuse direction, and the limit of a rotation against it is an elimination. */
#ifndef SQRTFILT_STIFF_FOLD_C
#define SQRTFILT_STIFF_FOLD_C
#include "../platform/real.h"
#include "tracked.c"

/* A zero may hide a true entry, which a lighter row left in a heavy one. That entry is below the
 * error; and it is below the square of the pivot over the heavy row, whose size is the error over
 * EPSILON. So as a multiple of the pivot, it is below both `ratio` and about EPSILON / ratio. */
INLINE real hidden_multiple(real ratio)
{
    enum { STRUCTURE_MARGIN = 16 };
    return fmin(ratio, STRUCTURE_MARGIN * EPSILON / ratio);
}

/* Clears w[0] with the row r, in value and in error. Only the first `own` of the `count` columns
 * are ones that the rows could have cancelled in. */
INLINE void eliminate_entry(tracker *t, tracked *w, const tracked *r, index_t own, index_t count)
{
    if (is_nothing(w))
        return;
    tracked q = negated(quotient(*w, *r));
    *w = (tracked){0};
    add_multiple(t, w + 1, q, r + 1, own - 1);
    real ratio = error_of(&q), hidden = hidden_multiple(ratio);
    if (q.at[0] == 0 && ratio > 0) {
        t->slack = larger(hidden, t->slack);
        for (int p = 1; p <= SF_SAMPLES; p++)
            q.at[p] *= hidden / ratio;
    }
    if (own < count)
        add_multiple(t, w + own, q, r + own, count - own);
}

/* The rotation that moves w[0] into r[0], on those entries and on the columns from:to. With `sign`
 * -1 it is hyperbolic. Returns its cosine, or 0 if the new pivot would be rounding error. */
INLINE real rotate_rows(tracker *t, tracked *r, tracked *w, real sign, index_t from, index_t to)
{
    real d = r->at[0], x = w->at[0], ratio = magnitude(x / d);
    real kept = (1 - ratio) * (1 + ratio);
    if (sign < 0 && !(kept * magnitude(d) > ZERO_MARGIN * (error_of(r) + error_of(w)) / 4))
        return 0;
    /* In units of the larger of the two, whose square is then in range. */
    pair unit = pair_of(larger(magnitude(d), magnitude(x)));
    pair a = pair_quotient(value_of(r), unit), b = pair_quotient(value_of(w), unit);
    pair size = pair_root(pair_sum(pair_term(a, a), pair_term(pair_scaled(b, sign), b)));
    pair c = pair_quotient(a, size), s = pair_quotient(b, size);
    transform_rows(t, r, w, c, pair_scaled(s, sign), pair_scaled(s, -1), 1);
    transform_rows(t, r + from, w + from, c, pair_scaled(s, sign), pair_scaled(s, -1), to - from);
    set_value(r, pair_product(size, unit)), set_value(w, pair_of(0));
    return magnitude(c.high);
}

INLINE bool is_heavier(real a, bool a_infinite, real b, bool b_infinite)
{
    return a != 0 &&
           (b == 0 || (a_infinite == b_infinite ? magnitude(a) > magnitude(b) : a_infinite));
}

/* Clears column j of W into row j of `top`. The columns from `own` on only ride along. */
static void fold_column(tracker *t, pile top, index_t j, pile w, index_t own)
{
    tracked *r = pile_row(top, j) + j, *best = r;
    bool infinite = is_infinite(top, j);
    index_t count = w.columns - j, place = -1;
    for (index_t l = 0; l < w.rows; l++) {
        tracked entry = pile_row(w, l)[j];
        if (is_heavier(cleaned(&entry), is_infinite(w, l), best->at[0], infinite))
            best = pile_row(w, place = l) + j, infinite = is_infinite(w, l);
    }
    for (index_t l = 0; l < w.rows; l++)
        cleaned_beside(pile_row(w, l) + j, infinite || is_infinite(w, l) ? 0 : best->at[0]);
    for (index_t k = 0; place >= 0 && k < count; k++) {
        tracked old = r[k];
        r[k] = best[k], best[k] = old;
    }
    if (place >= 0 && top.infinite)
        w.infinite[place] = top.infinite[j], top.infinite[j] = infinite;
    for (index_t k = 0, negative = r->at[0] < 0; negative && k < count; k++)
        r[k] = negated(r[k]);
    for (index_t l = w.rows - 1; l >= 0; l--)
        if (pile_row(w, l)[j].at[0] != 0 && is_infinite(w, l) == infinite)
            rotate_rows(t, r, pile_row(w, l) + j, 1, 1, count);
    for (index_t l = 0; l < w.rows; l++)
        if (r->at[0] == 0 || is_infinite(w, l) > infinite)
            pile_row(w, l)[j] = (tracked){0};
        else
            eliminate_entry(t, pile_row(w, l) + j, r, own - j, count);
}

/* Folds W into the triangle in the first top.rows columns, and leaves in W what is left of the
 * others. Both or neither have flags for infinite rows. It cleans all but the last `means`
 * columns of the triangle. */
static void fold_pile(tracker *t, pile top, pile w, index_t means)
{
    for (index_t j = 0; j < top.rows; j++)
        fold_column(t, top, j, w, top.rows);
    clean_triangle(subpile(top, 0, top.rows - means, 0, top.rows - means));
}

/* Raises *slack, if there is one, to that which it meets. */
static sf_status fold(pile top, pile w, index_t means, double *slack, sf_poller *poller)
{
    tracker t;
    tracker_open(&t, w, poller);
    fold_pile(&t, top, w, means);
    if (slack)
        *slack = fmax(*slack, t.slack);
    return tracker_status(&t);
}

/* out <- inv(R), where `out` starts as zeros, and R has no zero pivot. */
static void invert_tracked(tracker *t, pile out, pile r)
{
    for (index_t i = r.rows - 1; i >= 0; i--) {
        tracked *x = pile_row(out, i), *row = pile_row(r, i);
        x[i] = quotient(exactly(1), row[i]);
        for (index_t k = i + 1; k < r.rows; k++)
            if (!is_nothing(row + k))
                add_multiple(t, x + k, negated(quotient(row[k], row[i])), pile_row(out, k) + k,
                             r.rows - k);
    }
    clean_pile(out);
}

static sf_status invert_pile(pile out, pile r, sf_poller *poller)
{
    tracker t;
    tracker_open(&t, r, poller);
    invert_tracked(&t, out, r);
    return tracker_status(&t);
}

/* x <- the estimate of [R z; 0 e], whose R has no zero pivot. Scratch: a tracked row. */
static void estimate_tracked(pile top, real *x, void *work)
{
    index_t n = top.rows - 1;
    tracked *minus = work;
    tracker t;
    tracker_open(&t, top, NULL);
    for (index_t i = n - 1; i >= 0; i--) {
        tracked *row = pile_row(top, i), sum = row[n];
        add_dot(&t, &sum, row + i + 1, minus + i + 1, n - 1 - i);
        minus[i] = negated(quotient(sum, row[i]));
        x[i] = 0 - minus[i].at[0];
    }
}

/* As pivot_spread, if the errors of a factor have stopped mattering, and so would those of the
 * usual kernels at that precision; otherwise infinity. The factor is [R z; 0 e], or if it
 * `has_mean` a triangle of sources with the mean below. `misfit` is the root of chi2. */
static double plain_spread(pile top, bool has_mean, double misfit, double precision)
{
    enum { HYSTERESIS = 8, USUAL_ERRORS = 64 };
    index_t n = top.rows - 1;
    real ratio = sf_stiff_ratio(precision) / HYSTERESIS, spread = 1;
    bool singular = false;
    real grading = 1; /* the largest ratio of two entries in a column */
    for (index_t j = 0; j < n; j++) {
        real size = 0, error = 0, least = INFINITY, d = pile_row(top, j)[j].at[0];
        for (index_t i = 0; i <= j; i++) {
            real entry = magnitude(pile_row(top, i)[j].at[0]);
            size = larger(size, entry), least = entry > 0 ? fmin(least, entry) : least;
            error = larger(error, error_of(pile_row(top, i) + j));
        }
        singular |= d == 0 && size > 0, grading = larger(size / least, grading);
        const tracked *x = has_mean ? pile_row(top, n) + j : pile_row(top, j) + n;
        real value = larger(magnitude(x->at[0]), error_of(x) / precision);
        if (size > 0 &&
            sf_nearly_exact(HYSTERESIS * value / (has_mean ? size : 1), misfit, precision))
            return INFINITY;
        if (d == 0 ? size > 0 && error > USUAL_ERRORS * precision * size
                   : larger(size, error / precision) > ratio * d)
            return INFINITY;
        spread = d == 0 ? spread : larger(size / d, spread);
    }
    /* The usual kernels take the slight entries of a singular triangle for rounding error. */
    return singular && grading > (has_mean ? ratio : sf_exact_ratio(precision)) ? INFINITY : spread;
}

#endif
