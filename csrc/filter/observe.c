/* Independent observations against an estimate and its covariance factor, one after another. */
#ifndef SQRTFILT_FILTER_OBSERVE_C
#define SQRTFILT_FILTER_OBSERVE_C
#include "../triangle/measure.c"
#include "../triangle/rows.c"
#include "../conditioning/downdate_check_covariance.c"
#include "../conditioning/drift.c"
#include "../conditioning/history.c"
#include "exact.c"
#include "gain.c"
#include "kernels.h"

/* One observation, multiplied by a power of two if that keeps its squares in range. */
typedef struct {
    const real *h;
    real y, residual;
    real size; /* of the terms in the residual */
    double variance, sigma, factor;
} observation;

INLINE observation observation_fetch(sf_filter f, sf_rows rows, index_t l, double variance,
                                     bool downdate, real *h)
{
    index_t n = f.t.n;
    observation o = {h, rows.rhs ? ((const real *)rows.rhs)[l] : 0, 0, 0, variance, 0, 1};
    o.sigma = f.form == SF_UD ? 0 : sqrt(variance);
    rows = rows_slice(rows, l, 1);
    rows.rhs = NULL, rows.scale = NULL;
    row_fetch(rows, 0, n, h);
    real size = vector_abs_sum(h, padded(n));
    if (!likely(downdate ? variance >= SQUARE_MIN : size == 0 || safe_square(size * size)) ||
        !likely(variance <= SQUARE_MAX)) {
        int of_row = ilogb(size < LARGEST ? larger(size, SMALLEST) : LARGEST);
        int of_noise = variance > 0 ? ilogb(variance) / 2 : DBL_MIN_EXP;
        int exponent = downdate ? of_noise : -(int)fewer(-of_row, ilogb(SQUARE_MAX) / 2 - of_noise);
        o.factor = ldexp(1, -exponent);
        o.variance = ldexp(variance, -2 * exponent), o.sigma *= o.factor;
        o.y = (real)(o.factor * o.y);
        rows.scale = &o.factor;
        row_fetch(rows, 0, n, h);
    }
    vec sum = {0}, sizes = {0};
    for (index_t k = 0; f.x && k < n; k += LANES) {
        vec x = load_span((const real *)f.x + k, 0, n - k);
        sum = madd(x, load(h + k), sum);
        sizes += magnitudes(x * load(h + k));
    }
    o.residual = o.y - lane_sum(sum);
    o.size = magnitude(o.y) + lane_sum(sizes);
    return o;
}

/* Moves x along the gain that a sweep has gathered in w, and counts the observation. */
INLINE void apply_gain(sf_filter f, observation o, gain_method method, gain_state state,
                       const real *w, sf_tally *tally)
{
    real divisor = gain_divisor(method, state), *x = f.x;
    real step = state.sign * o.residual / divisor;
    for (index_t k = 0; x && k < f.t.n; k += LANES) {
        vec old = load_span(x + k, 0, f.t.n - k), new = madd(splat(step), load(w + k), old);
        if (!likely(safe_square(magnitude(step))))
            new = madd(splat(state.sign * o.residual), load(w + k) / divisor, old);
        store_span(x + k, 0, f.t.n - k,
                   o.variance == 0 ? unless_cancelled(new, NEGLIGIBLE * old) : new);
    }
    for (index_t k = 0; tally->gain && k < f.t.n; k++)
        ((real *)tally->gain)[k] = (real)(o.factor * (w[k] / divisor));

    /* The innovation has the variance `square` in an update, and variance^2 / square in a downdate,
     * where the residual is larger by variance / square. */
    bool unit = method == BY_BIERMAN;
    double standard = unit ? 0 : (double)o.residual / state.root;
    double nis = unit ? (double)o.residual / state.square * o.residual : standard * standard;
    double log_variance = unit ? log(state.square) : 2 * log(state.root);
    if (state.sign < 0) {
        log_variance = 2 * log(o.variance) - log_variance;
        tally->chi2_peak = fmax(tally->chi2_peak, tally->chi2);
    }
    tally->log_det += o.factor == 1 ? log_variance : log_variance - 2 * log(o.factor);
    tally->variance = state.square / o.factor / o.factor;
    tally->nis += nis;
    tally->chi2 = state.sign > 0 ? tally->chi2 + nis : fmax(tally->chi2 - nis, 0);
    tally->used++;
}

/* Takes in the rows whose right-hand side is not NaN, or with `downdate` takes them out. The method
 * is SF_AUTO or SF_CHOLESKY. Their scales are not used, and no variance of a downdate is zero.
 *
 * A row that is refused changes nothing, but those before it stand. Overflow may go unreported, or
 * leave a row half done: see cannot_overflow. Scratch: two vectors, and a third for a downdate or
 * an exact observation; six with a history. */
static sf_status observe(sf_filter f, sf_rows rows, const double *variances, bool downdate,
                         sf_method asked, sf_history history, sf_tally *tally, void *work)
{
    bool unit = f.form == SF_UD;
    real *h = aligned(work), *w = h + padded(f.t.n), *a = w + padded(f.t.n);
    real *notes = history.peak ? a + padded(f.t.n) : NULL;
    gain_method method = unit                   ? BY_BIERMAN
                         : asked == SF_CHOLESKY ? BY_CHOLESKY
                         : downdate             ? BY_HYPERBOLIC
                                                : BY_ROTATIONS;
    for (index_t l = 0; l < rows.count && !abandoned(l, sweep_work(f.t.n)); l++) {
        if (rows.rhs && isnan(((const real *)rows.rhs)[l]))
            continue;
        observation o = observation_fetch(f, rows, l, variances[l], downdate, h);
        gain_state state = {downdate ? -1 : 1, (real)o.variance, (real)o.sigma};
        bool audited =
            sf_audit_is_due(tally->number + l, EPSILON) && history.peak && o.variance > 0;
        if (audited) {
            double scale = 1 / sqrt(o.variance);
            expect_gains(f.t, f.form, (sf_rows){h, 1, 0, 1, NULL, &scale}, state.sign, notes);
        }
        if (downdate) {
            removal out = {h,      f.x,         (real)o.variance, o.residual,
                           o.size, tally->chi2, tally->chi2_peak};
            sf_status verdict =
                check_covariance_downdate(f.t, unit, out, history, l == rows.count - 1, a, w);
            if (verdict.code != SF_OK)
                return status(verdict.code, l, verdict.column);
            record_troughs(f.t, history.peak);
            if (history.peak) {
                double scale = 1 / sqrt(o.variance);
                sf_rows row = {h, 1, 0, 1, NULL, &scale};
                mix_rows(history.removed, f.t.n, row, history.removals++, w);
                history.roundings++;
            }
            state = gain_sweep(f.t, method, state, h, a, w);
        } else if (likely((unit ? state.square : state.root) > 0)) {
            state = gain_sweep(f.t, method, state, h, NULL, w);
        } else {
            exact_kind kind =
                classify_exact(f.t, unit, h, o.residual, o.size, history.column_error_scale, a, w);
            if (kind == CONTRADICTORY)
                return status(SF_CONTRADICTION, l, 0);
            if (kind == REPEATED)
                continue;
            state = exact_sweep(f.t, unit, h, a, history.column_error_scale, w);
        }
        real divisor = gain_divisor(method, state);
        if (!likely(divisor > 0 && divisor <= LARGEST))
            return status(SF_OVERFLOW, l, 0);
        for (index_t j = 0; REAL_BYTES == 4 && audited && f.x && j < f.t.n; j++) {
            double x = ((real *)f.x)[j],
                   moved = x + (double)(state.sign * o.residual) / divisor * w[j];
            tally->drifted |= record_estimate_error(f.form, pivot(f.t, j),
                                                    SF_AUDIT_PERIOD * ((real)moved - moved),
                                                    fabs(x), (real *)history.peak + 3 * f.t.n + j);
        }
        apply_gain(f, o, method, state, w, tally);
        if (audited)
            tally->drifted |=
                record_gains(f.t, f.form, notes, SF_AUDIT_PERIOD, (real *)history.peak + 3 * f.t.n);
    }
    return success();
}

/* Whether `observe` surely stays in range, and meets no exact observation, when the trace of P is
 * at most `trace`. All that it computes is bounded by products of the few sizes below. */
static bool cannot_overflow(sf_filter f, sf_rows rows, const double *variances, bool downdate,
                            double trace)
{
    double information = 0, range = 1, most_variance = 0, least_weight = 1, limit = SAFE_ABS_SUM;
    for (index_t l = 0; l < rows.count; l++) {
        sf_rows row = rows_slice(rows, l, 1);
        double y = row.rhs ? *(const real *)row.rhs : 0;
        if (isnan(y))
            continue;
        row.rhs = NULL, row.scale = NULL;
        double size = rows_abs_sum(row, f.t.n) + fabs(y), weight = 1 / variances[l];
        if (!(variances[l] >= SQUARE_MIN && size <= HALF_RANGE))
            return false;
        information += size * size * weight;
        range = weight > range ? weight : range;
        most_variance = variances[l] > most_variance ? variances[l] : most_variance;
    }
    for (index_t j = 0; f.form == SF_UD && j < f.t.n; j++)
        if (pivot(f.t, j) > 0 && pivot(f.t, j) < least_weight)
            least_weight = pivot(f.t, j);
    double growth = 1 + trace * information, x = 1 + (f.x ? vector_abs_sum(f.x, f.t.n) : 0);
    if (!(growth * most_variance < limit))
        return false;
    if (downdate)
        growth += 1 / EPSILON, trace /= EPSILON;
    double most = growth * (growth * x * x + (1 + trace) / least_weight);
    return trace < limit && most * (range + most_variance) * (double)rows.count / limit < limit;
}
#endif
