/* Telling when a step would be stiff, at little cost to the steps that are not.
 *
 * The usual kernels leave errors of EPSILON times the size of each column of R, or of each row of
 * S. Those are harmless for ever if they are small beside the pivots. */
#ifndef SQRTFILT_STIFF_DETECT_C
#define SQRTFILT_STIFF_DETECT_C
#include "../triangle/column.c"
#include "../triangle/measure.c"
#include "../triangle/rows.c"
#include "../triangle/substitute.c"
#include "kernels.h"

/* The largest ratio of a size to its pivot. It leaves out the pivots that are within `noise` of
 * zero, and then *deficient becomes true. */
INLINE real spread_of(triangle t, bool unit, real noise, const real *sizes, const real *tops,
                      bool *deficient)
{
    real spread = 1;
    for (index_t j = 0; j < t.n; j++) {
        real d = unit ? root(pivot(t, j)) : pivot(t, j);
        if (!likely(d > noise * sizes[j]))
            *deficient = true;
        else if (tops[j] > spread * d)
            spread = tops[j] / d;
    }
    return spread;
}

/* Fills the padded `sizes` with the norms of R's columns, or the largest entries in the rows of S;
 * and returns their largest ratio to a pivot that is above `noise` times them. Scratch: one vector.
 */
static double pivot_spread(triangle t, sf_form form, double noise, void *sizes, void *work)
{
    bool deficient;
    real *g = sizes;
    if (form == SF_INFORMATION)
        column_norms(t, g, aligned(work));
    else
        row_sizes(t, form == SF_UD, g);
    for (index_t k = 0; form == SF_UD && k < t.n; k += LANES)
        store(g + k, roots(load(g + k)));
    return spread_of(t, form == SF_UD, (real)noise, g, g, &deficient);
}

/* The same ratio along a chain of columns, in which the error that each leaves becomes that of the
 * next: an estimate of the largest |sizes * inv(R)[:, j]|, or its like for S, with signs chosen to
 * make it large. It leaves out the pivots that are negligible beside their own columns, and is not
 * stiff if one ratio alone accounts for it. Scratch: one vector. */
static double chained_spread(triangle t, sf_form form, const void *sizes, void *work)
{
    const real *g = sizes;
    real *sums = aligned(work), most = 1, own = 1;
    vector_clear(sums, t.n);
    for (index_t step = 0; step < t.n; step++) {
        index_t i = t.by_rows ? step : t.n - 1 - step, from = line_start(t, i), to = line_end(t, i);
        const real *entries = line(t, i);
        real d = form == SF_UD ? root(entries[i]) : entries[i];
        if (!(d > NEGLIGIBLE * g[i]))
            continue;
        real sum = sums[i] + MATH(copysign)(g[i], sums[i]);
        vec share = splat(form == SF_UD ? sum : sum / d);
        most = larger(magnitude(sum / d), most), own = larger(g[i] / d, own);
        for (index_t k = from - from % LANES; k < to; k += LANES) {
            bool whole = k >= from && k + LANES <= to;
            vec x = likely(whole) ? load(entries + k) : load_span(entries + k, from - k, to - k);
            store(sums + k, msub(share, x, load(sums + k)));
        }
    }
    return most > sf_chain_excess(EPSILON) * own ? most : fmin(most, sf_stiff_ratio(EPSILON));
}

/* How many times lighter a row is than columns of these sizes. It is light if it has a small share
 * of them all; or, since it may have some to itself, if it is small beside the largest that it
 * meets. */
static double lightness(const real *w, const real *sizes, index_t n)
{
    vec shares = {0}, met = {0}, own = {0};
    for (index_t k = 0; k < n; k += LANES) {
        vec entries = magnitudes(load_span(w + k, 0, n - k)), g = load_span(sizes + k, 0, n - k);
        shares += entries / maxima(g, splat(SMALLEST));
        met += keep(g, entries != 0), own += entries;
    }
    double size = lane_sum(own);
    return size > 0 ? fmax(1 / (double)lane_sum(shares), lane_sum(met) / size) : 1;
}

/* The largest lightness among the rows of R, whose columns have these sizes. */
static double row_spread(triangle r, const void *sizes)
{
    double spread = 1;
    for (index_t i = 0; i < r.n; i++)
        spread = fmax(spread, lightness(line(r, i) + i, (const real *)sizes + i, r.n - i));
    return spread;
}

/* A bound on the ratio of the heaviest to the lightest row that R will hold once it has these too,
 * given that bound now. Fills `new_sizes` as pivot_spread would, and raises the bound *chain on
 * chained_spread. Scratch: one vector. */
static double spread_after(triangle r, sf_rows rows, double spread, double noise, const void *sizes,
                           void *new_sizes, double *chain, void *work)
{
    enum {
        LEAST_LINK = REAL_BYTES == 8 ? 32 : 8
    }; /* lesser ratios make too long a chain to fear */
    const real *old = sizes;
    real *g = new_sizes, *w = aligned(work), growth = 1;
    bool deficient = false, safe = true, opens = false; /* whether a row may find a new pivot */
    rows.rhs = NULL;
    for (index_t k = 0; k < r.n; k += LANES)
        store(g + k, load(old + k) * load(old + k));
    for (index_t l = 0; l < rows.count; l++) {
        row_fetch(rows, l, r.n, w);
        for (index_t k = 0; k < r.n; k += LANES)
            store(g + k, madd(load(w + k), load(w + k), load(g + k)));
    }
    for (index_t k = 0; k < r.n; k += LANES) {
        safe &= !any_lane(unsafe_squares(load(g + k)) & span(0, r.n - k));
        store(g + k, roots(load(g + k)));
    }
    real plain = spread_of(r, false, (real)noise, old, g, &deficient);
    if (likely(safe && !deficient && plain <= sf_stiff_ratio(EPSILON))) {
        vec most = {0};
        for (index_t k = 0; k < r.n; k += LANES)
            most = maxima(most, keep(load(g + k) / load(old + k), span(0, r.n - k)));
        *chain *= lane_max(most);
        return plain;
    }
    for (index_t j = 0; !safe && j < r.n; j++)
        g[j] = safe_square(g[j] * g[j]) ? g[j] : -old[j];
    for (index_t l = 0; !safe && l < rows.count; l++) {
        row_fetch(rows, l, r.n, w);
        for (index_t j = 0; j < r.n; j++)
            g[j] = g[j] <= 0 && w[j] != 0 ? -length(g[j], w[j]) : g[j];
    }
    for (index_t j = 0; j < r.n; j++) {
        g[j] = magnitude(g[j]);
        growth = old[j] > 0 ? larger(g[j] / old[j], growth) : growth;
        opens |= g[j] > 0 && !(pivot(r, j) > NEGLIGIBLE * old[j]);
    }
    spread = fmin(spread * growth, spread_of(r, false, (real)noise, old, g, &deficient));
    for (index_t l = 0; l < rows.count; l++) {
        row_fetch(rows, l, r.n, w);
        spread = fmax(spread, lightness(w, g, r.n));
    }
    *chain *= opens && spread > LEAST_LINK ? INFINITY : growth;
    return spread;
}

/* How many times larger than an observation's own deviation its terms' deviations are, at most,
 * where that of x[j] is sizes[j]. For exact observations, the least of their terms stands in for
 * their own. It is infinite if a residual would be mostly rounding error. *worst becomes the
 * largest residual over its own deviation. Scratch: one vector. */
static double sharpness(sf_rows rows, const double *variances, index_t n, const void *x,
                        const void *sizes, double misfit, double *worst, void *work)
{
    real *h = aligned(work);
    const real *y = rows.rhs;
    double most = *worst = 0, least_term = INFINITY, exact_terms = 0;
    rows.rhs = NULL, rows.scale = NULL;
    for (index_t l = 0; l < rows.count; l++) {
        if (isnan(y[l]))
            continue;
        vec sum = {0}, values = {0}, largest = {0}, entries = {0};
        row_fetch(rows, l, n, h);
        for (index_t k = 0; k < n; k += LANES) {
            vec term = load(h + k) * load_span((const real *)x + k, 0, n - k);
            sum += term, values += magnitudes(term), entries += magnitudes(load(h + k));
            store(h + k, load(h + k) * load_span((const real *)sizes + k, 0, n - k));
            largest = maxima(largest, magnitudes(load(h + k)));
        }
        double terms = lane_max(largest), sigma = sqrt(variances[l]);
        if (!likely(!any_lane(entries > HALF_RANGE / LANES)) && sigma > 0 &&
            lane_max(entries) > HALF_RANGE * sigma)
            return INFINITY; /* the usual kernels would scale the row until its noise underflows */
        if (!likely(sigma > 0)) {
            /* The estimate may be as large as its deviation by then, and cancel to y. */
            double before = fmax(lane_sum(values), l > 0 ? terms : 0);
            if (y[l] != 0 && before > sf_stiff_ratio(EPSILON) * magnitude(y[l]))
                return INFINITY;
            for (index_t j = 0; j < n; j++)
                least_term = h[j] != 0 ? fmin(least_term, magnitude(h[j])) : least_term;
            exact_terms = fmax(exact_terms, terms), sigma = least_term;
        }
        double ratio = terms / sigma, residual = magnitude(y[l] - lane_sum(sum)) / sigma;
        if (sf_nearly_exact((magnitude(y[l]) + lane_sum(values)) / sigma, fmin(misfit, residual),
                            EPSILON))
            return INFINITY;
        most = ratio <= most ? most : ratio, *worst = residual <= *worst ? *worst : residual;
    }
    most = exact_terms > most * least_term ? exact_terms / least_term : most;
    return exact_terms > 0 ? most * sf_exact_excess(EPSILON) : most;
}

/* The standardised innovation of one observation, in O(n^2). With R, which must have no zero pivot,
 * the row is whitened and there is no x. Scratch: one vector. */
static double surprise(triangle t, sf_form form, const void *x, sf_rows row, double variance,
                       void *work)
{
    real *h = aligned(work), size;
    index_t n = t.n - (form == SF_INFORMATION);
    double residual = *(const real *)row.rhs * (row.scale ? row.scale[0] : 1);
    row.rhs = NULL;
    row_fetch(row, 0, n, h);
    if (form == SF_INFORMATION)
        substitute(leading(t, n), true, h);
    for (index_t j = 0; j < n; j++) {
        double a = form == SF_INFORMATION ? h[j] : column_dot(t, form == SF_UD, j, h, &size);
        residual -= h[j] * (double)(x ? ((const real *)x)[j] : *entry(t, j, n));
        variance += weight_of(t, form == SF_UD, j) * a * a;
    }
    return fabs(residual) / sqrt(variance);
}

#endif
