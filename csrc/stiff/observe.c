/* Observations against a tracked factor, one at a time, each in O(n^2). */
#ifndef SQRTFILT_STIFF_OBSERVE_C
#define SQRTFILT_STIFF_OBSERVE_C
#include "../conditioning/downdate_rules.c"
#include "../platform/status.h"
#include "fold.c"

/* The least that an entry of the mean is, as a multiple of the sources that reach it. */
static real least_multiple(const tracked *mean, pile sources)
{
    real least = INFINITY;
    for (index_t l = 0; l < sources.rows; l++)
        for (index_t k = 0; k < sources.columns && !is_infinite(sources, l); k++)
            least = fmin(least, magnitude(mean[k].at[0] / pile_row(sources, l)[k].at[0]));
    return least;
}

/* Whether an exact observation of what is known exactly agrees with it. */
INLINE bool agrees(tracked residual, real terms, double precision)
{
    return magnitude(cleaned(&residual)) <= sqrt(precision) * terms;
}

/* Whether a downdate that kept the fraction `kept` of the information in one direction, and takes
 * `taken` from chi2, can stand. */
static sf_status check_tracked_downdate(pile r, real kept, real taken, sf_stiff_tally *tally)
{
    tally->chi2_peak = fmax(tally->chi2_peak, tally->chi2);
    real error = ZERO_MARGIN * EPSILON * fmax(tally->chi2_peak, taken) / kept;
    sf_code fit = chi2_rule(tally->chi2 - taken, error, tally->chi2_peak, taken, 1);
    for (index_t j = 0; fit != SF_INDEFINITE && j < r.rows; j++) {
        const tracked *d = pile_row(r, j) + j;
        if (kept < HALF_DIGITS || (d->at[0] > 0 && error_of(d) > HALF_DIGITS * d->at[0]))
            return status(SF_INACCURATE, 0, j);
    }
    return status(fit, 0, r.rows);
}

/* The errors of float32 can be a fair part of a standard deviation. A residual or an estimate that
 * is plainly noise must not then pass for them, so errors up to `harmless` are forgotten. */
INLINE tracked *trusted(tracked *x, real harmless)
{
    if (error_of(x) <= harmless)
        *x = (tracked){{x->at[0]}, x->low};
    return x;
}

typedef struct {
    real z;     /* the standardised residual */
    real kept;  /* in a downdate; 0 if it is impossible at `column` */
    real least; /* see sf_spoils_estimate */
    index_t column;
    real dropped; /* a residual that has been taken for rounding error */
} outcome;

/* Takes the whitened row w into [R z; 0 e], or out of it, but for e. */
static outcome observe_information(tracker *t, pile top, pile w, bool downdate, real harmless)
{
    index_t n = top.columns - 1;
    tracked *row = pile_row(w, 0);
    outcome o = {.kept = 1, .least = INFINITY};
    bool empty = true; /* then it is all residual, and moves nothing */
    for (; o.column < n; o.column++) {
        index_t j = o.column;
        empty &= is_nothing(row + j);
        tracked *r = pile_row(top, j) + j;
        if (downdate && cleaned(row + j) != 0) {
            real growth = r->at[0] == 0 ? 0 : rotate_rows(t, r, row + j, -1, 1, n + 1 - j);
            if ((o.kept = growth == 0 ? 0 : o.kept / (growth * growth)) == 0)
                return o;
        }
        fold_column(t, top, j, w, n + 1);
        o.least = r->at[0] == 0 ? o.least : fmin(o.least, magnitude(r[n - j].at[0]));
    }
    for (index_t j = 0; harmless > 0 && j < n; j++)
        trusted(pile_row(top, j) + n, harmless);
    o.z = significant(*trusted(row + n, harmless), 1), o.least = empty ? INFINITY : o.least;
    return o;
}

/* Takes in [h y] with that deviation, or takes it out. Row l < n of `top` is [0, source l], and the
 * sources are an upper triangle; row n is [0, x]. Leaves in `gain` the deviation of the innovation,
 * and then its product with the gain. `spare` is scratch for a row. */
static outcome observe_sources(tracker *t, pile top, const tracked *h, real sigma, bool downdate,
                               real harmless, tracked *gain, tracked *spare)
{
    index_t n = top.rows - 1;
    outcome o = {.kept = 1, .least = INFINITY};
    tracked *mean = pile_row(top, n);
    memset(gain, 0, (size_t)(n + 1) * sizeof(tracked));
    gain[0] = exactly(sigma), mean[0] = negated(h[n]);
    for (index_t l = n; l >= 0; l--) {
        tracked *row = pile_row(top, l);
        add_dot(t, row, row + 1 + l % n, h + l % n, n - l % n);
        if (l == n || cleaned(row) == 0)
            continue;
        real growth = rotate_rows(t, gain, row, downdate ? -1 : 1, 1 + l, n + 1);
        if (downdate && (o.kept = growth == 0 ? 0 : o.kept / (growth * growth)) == 0)
            return o.column = l, o;
    }
    if (gain->at[0] == 0)
        return o;
    /* The errors in a source's product with h leave by the gain. Less its parts along the earlier
     * sources, the gain has the shape of this one. */
    memcpy(spare, gain, (size_t)(n + 1) * sizeof(tracked));
    for (index_t l = 0; l < n; l++) {
        tracked *row = pile_row(top, l);
        real d = row[1 + l].at[0], share = d == 0 ? 0 : spare[1 + l].at[0] / d;
        if (d != 0 && !is_nothing(row)) {
            tracked q = negated(quotient(row[0], gain[0]));
            t->slack = larger(hidden_multiple(error_of(&q)), t->slack);
            add_multiple(t, row + 1 + l, q, spare + 1 + l, n - l);
        }
        for (index_t k = 1 + l; share != 0 && k <= n; k++)
            spare[k].at[0] -= share * row[k].at[0];
        for (index_t k = 1 + l; d <= 0 && k <= n; k++)
            row[k] = d == 0 ? (tracked){0} : negated(row[k]);
    }
    o.z = significant(*trusted(mean, harmless * sigma), gain->at[0]) / gain->at[0];
    o.dropped = o.z == 0 ? magnitude(mean->at[0]) : 0;
    add_multiple(t, mean + 1, negated(quotient(mean[0], gain[0])), gain + 1, n);
    return o;
}

/* An estimate that was far larger than y has lost y's digits by cancelling. What is `left` of the
 * residual is known, so this restores them along the gain. */
static void refine_mean(tracker *t, tracked *mean, index_t n, const tracked *h, real y, real left,
                        const tracked *gain)
{
    tracked excess = {0};
    set_value(&excess, exact_sum(left, -y));
    add_dot(t, &excess, mean, h, n);
    add_multiple(t, mean, negated(quotient(excess, gain[0])), gain + 1, n);
}

/* The share of a result that its samples reach when about half its digits are gone. */
INLINE real most_error_share(double precision)
{
    return precision > EPSILON ? 8 * sqrt(precision) : 64 * HALF_DIGITS;
}

/* Whether an estimate that has been far larger has errors that show beside its sources, and also
 * beside the largest entry, or the `size` of the terms of an observation. Its row has that step. */
static bool has_lost_mean(const tracked *mean, pile sources, const tracked *h, index_t step,
                          real size, double precision)
{
    real most = most_error_share(precision), largest = 0;
    for (index_t k = 0; k < sources.columns; k++)
        if (magnitude(mean[k].at[0]) > ZERO_MARGIN * error_of(mean + k))
            largest = larger(magnitude(mean[k].at[0]), largest);
    for (index_t k = 0; k < sources.columns; k++) {
        real error = error_of(mean + k) / most;
        bool observed = size > 0 && magnitude(h[k * step].at[0]) * error > size;
        bool lost = observed || (largest > 0 && error > largest), exact = true;
        for (index_t l = 0; lost && l < sources.rows; l++) {
            real entry = magnitude(pile_row(sources, l)[k].at[0]);
            lost = entry == 0 || (entry < error && !is_infinite(sources, l)), exact &= entry == 0;
        }
        if (lost && (size > 0 || !exact)) /* an exact zero has only y to be measured by */
            return true;
    }
    return false;
}

/* The size of a term, unless its estimate is only rounding error. */
INLINE real term_of(const tracked *h, tracked x)
{
    return magnitude(h->at[0] * cleaned(&x));
}

INLINE real terms_of(const tracked *h, const tracked *x, index_t n)
{
    real terms = 0;
    for (index_t k = 0; k < n; k++)
        terms += term_of(h + k, x[k]);
    return terms;
}

/* Whether terms of the size `before` have taken half the digits of y, which has that deviation,
 * and of the terms that are left. */
INLINE bool has_cancelled(real before, real after, real y, real sigma)
{
    return (y != 0 || after != 0) && before * HALF_DIGITS > magnitude(y) + sigma + after;
}

/* Whether terms of that size, in the new estimate, are too large to hold a y that is more than its
 * noise. Later observations could make them small. */
INLINE bool has_swamped(real terms, real y, real sigma)
{
    return 16 * magnitude(y) > sigma && sigma > 0x1p-56 * terms &&
           magnitude(y) + sigma < 0x1p-40 * terms;
}

/* Takes in `rows`, or takes them out, and spoils them. They are [h y] with `sigmas`, for a `top` as
 * in observe_sources; or with none, whitened rows for [R z; 0 e]. A failure spoils `top`. With
 * SF_INACCURATE it is finished, and a column of -1 blames a residual, and -2 the past of the
 * estimate. Scratch: two tracked rows. */
static sf_status observe_tracked(pile top, pile rows, const real *sigmas, bool downdate,
                                 double precision, sf_stiff_tally *tally, void *work,
                                 sf_poller *poller)
{
    index_t n = top.rows - 1;
    tracked *gain = work, *e = pile_row(top, n) + n;
    pile factor = subpile(top, 0, n, sigmas != NULL, n);
    real harmless = precision > EPSILON ? 0.125 : 0; /* standard deviations */
    sf_status result = success();
    tracker t;
    tracker_open(&t, top, poller);
    t.slack = tally->slack;
    for (index_t l = 0; l < rows.rows; l++) {
        pile w = subpile(rows, l, 1, 0, n + 1);
        tracked *h = pile_row(w, 0), *mean = pile_row(top, n);
        real y = h[n].at[0], before = sigmas ? terms_of(h, mean + 1, n) : 0;
        bool resolved = true; /* or else an exact state and y differ only by their rounding */
        for (index_t k = 0; sigmas && sigmas[l] < 2 * precision * magnitude(y) && k < n; k++)
            resolved &= pile_row(factor, k)[k].at[0] != 0;
        outcome o = sigmas ? observe_sources(&t, top, h, sigmas[l], downdate, harmless * resolved,
                                             gain, gain + n + 1)
                           : observe_information(&t, top, w, downdate, harmless);
        if (t.stopped)
            return tracker_status(&t);
        if (o.kept <= precision)
            return status(SF_INDEFINITE, l, o.column);
        bool repeated = sigmas && gain->at[0] == 0;
        real after = sigmas ? terms_of(h, mean + 1, n) : 0, terms = magnitude(y) + after;
        if (repeated && !agrees(mean[0], terms, precision))
            return status(SF_CONTRADICTION, l, 0);
        clear_pile(subpile(top, 0, n + 1, 0, sigmas != NULL));
        if (repeated)
            continue;
        sf_status verdict =
            downdate ? check_tracked_downdate(factor, o.kept, o.z * o.z, tally) : success();
        if (verdict.code == SF_INDEFINITE)
            return status(verdict.code, l, verdict.column);
        if (verdict.code != SF_OK && (verdict.column < n || l == rows.rows - 1))
            result = status(verdict.code, l, verdict.column);
        bool spoilt =
            sf_spoils_estimate(o.z, t.slack, 0, precision) &&
            sf_spoils_estimate(o.z, t.slack, sigmas ? least_multiple(mean + 1, factor) : o.least,
                               precision);
        if (sigmas && !downdate && has_cancelled(before, after, y, sigmas[l]))
            refine_mean(&t, mean + 1, n, h, y, -o.z * sigmas[l] / gain->at[0] * sigmas[l], gain);
        if (sigmas &&
            has_lost_mean(mean + 1, factor, h, 1, (y != 0) * (terms + sigmas[l]), precision))
            result = status(SF_INACCURATE, l, -2);
        /* The last test is for an earlier residual that has spoilt the estimate. */
        if (spoilt || (sigmas && has_swamped(after, y, sigmas[l])) ||
            (sigmas && y != 0 && o.dropped > fmax(sqrt(precision) * terms, gain->at[0])))
            result = status(SF_INACCURATE, l, -1);
        tally->chi2 = downdate ? fmax(tally->chi2 - o.z * o.z, 0) : tally->chi2 + o.z * o.z;
        tally->nis += o.z * o.z, tally->used++;
        if (sigmas)
            tally->log_det +=
                downdate ? 4 * log(sigmas[l]) - 2 * log(gain->at[0]) : 2 * log(gain->at[0]);
        else
            *e = exactly(downdate ? root(tally->chi2) : length(e->at[0], o.z));
    }
    clean_triangle(factor);
    tally->slack = t.slack;
    return result;
}

#endif
