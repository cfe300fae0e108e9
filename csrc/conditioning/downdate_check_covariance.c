/* Whether an observation can be taken from S, or from U and D, decided before anything changes. */
#ifndef SQRTFILT_CONDITIONING_DOWNDATE_CHECK_COVARIANCE_C
#define SQRTFILT_CONDITIONING_DOWNDATE_CHECK_COVARIANCE_C
#include "../platform/status.h"
#include "../triangle/column.c"
#include "accumulated_loss.c"
#include "downdate_rules.c"
#include "rank.c"

typedef struct {
    const real *h, *x;
    real variance, residual;
    real size; /* of the terms in the residual */
    double chi2, chi2_peak;
} removal;

/* As `check_history` does for R, given a = S'h or U'h and `left` = variance - h'P h. The inverses
 * of the pivots stand in for the norms of R's columns. Scratch: one vector. */
OUTLINE sf_status check_covariance_history(triangle s, bool unit, removal o, sf_history history,
                                           const real *a, double left, real *spare)
{
    const real *trough = history.peak;
    double own = 0, along = 0, rest = o.variance, gamma2 = left / o.variance;
    double chi2 = fmax(o.chi2 - o.residual / left * o.residual, 0);
    loss_sizes sizes = {s.n, 0, 1, sqrt(chi2), sqrt(fmax(o.chi2, o.chi2_peak)), 0, 0, 0};
    vector_clear(spare, s.n);
    memcpy(spare, history.removed, (size_t)s.n * sizeof(real));
    for (index_t j = 0; j < s.n; j++) {
        real size, u = column_dot(s, unit, j, spare, &size), d = weight_of(s, unit, j);
        double before = rest, fall = trough[j] > 0 ? fmax(pivot(s, j) / trough[j], 1) : 1;
        if (d == 0)
            continue;
        own += (double)d * u * u, along += (double)d * u * a[j];
        rest = fmax(rest - (double)d * a[j] * a[j], left);
        sizes.fall = fmax(sizes.fall, (unit ? fall : fall * fall) * (before / rest));
    }
    along = own <= DBL_MAX ? fabs(along) / sqrt(o.variance) : (own = 0);
    sizes.mixture = sqrt(own + (along * (along + 2) + 1 - gamma2) / gamma2);
    sizes.fall = sqrt(sizes.fall);
    if (!loss_is_notable(history, sizes))
        return success();

    double turns = turnover(history, s.n);
    index_t worst = 0;
    for (index_t i = 0; i < s.n; i++) {
        double least = trough[i] > 0 ? fmin(trough[i], pivot(s, i)) : pivot(s, i);
        double g = fmax(least > 0 ? 1 / (unit ? sqrt(least) : least) : 0,
                        magnitude(o.h[i]) / sqrt(o.variance));
        double square = 0, gain = 0;
        g = past_norm(history, i, (real)fmin(g, LARGEST), turns);
        for (index_t j = i; j < s.n; j++) {
            double x = g * (unit && j == i ? 1 : line(s, j)[i]), d = weight_of(s, unit, j);
            square += d * x * x, gain += d * x * a[j];
        }
        double condition = sqrt(square + gain / left * gain);
        if (g > 0 && pivot(s, i) > 0)
            sizes.inherent =
                fmax(sizes.inherent, sqrt(square) / g / (unit ? sqrt(pivot(s, i)) : pivot(s, i)));
        if (condition > sizes.condition)
            sizes.condition = condition, worst = i;
        sizes.terms = hypot(sizes.terms, g * o.x[i]);
    }
    loss_kind lost = judge_loss(history, sizes);
    return status(lost ? SF_INACCURATE : SF_OK, 0, lost == CHI2_LOST ? s.n : worst);
}

/* The digits of chi2 are judged only at the `last` row. Leaves S'h or U'h in a, and counts the
 * depletion. Scratch: one vector. */
static sf_status check_covariance_downdate(triangle s, bool unit, removal o, sf_history history,
                                           bool last, real *a, real *spare)
{
    real *peak = history.peak, variance = o.variance, left = variance;
    real terms = 0, least_peak_share = 1, least = 1;
    index_t weakest = 0;
    for (index_t j = 0; j < s.n; j++) {
        real size, d = weight_of(s, unit, j), before = left;
        a[j] = column_dot(s, unit, j, o.h, &size);
        if (a[j] == 0 || d == 0)
            continue;
        left = fused(-d * a[j], a[j], left);
        if (!(left > 0))
            return status(SF_INDEFINITE, 0, j);
        terms += d * magnitude(a[j]) * size;
        real share = peak && peak[j] > 0 && peak[j] < pivot(s, j) ? peak[j] / pivot(s, j) : 1;
        share *= unit ? 1 : share;
        least_peak_share = share < least_peak_share ? share : least_peak_share;
        if (share * (left / before) < least)
            least = share * (left / before), weakest = j;
    }
    double noise = noise_level(history.roundings, s.n) / least_peak_share, gamma2 = left / variance;
    double gamma2_error = noise * (1 + 2 * terms / variance);
    sf_code code =
        information_rule(gamma2, terms > 0 ? gamma2_error : 0, least, history.accept_loss);
    if (code == SF_INDEFINITE)
        return status(code, 0, weakest);

    enum { FORWARD_MARGIN = 64 }; /* x is only forward stable, so its residuals have more error */
    double taken = (double)o.residual / left * o.residual, most = fmax(o.chi2_peak, o.chi2);
    double error = FORWARD_MARGIN * noise * o.size;
    double chi2_error =
        NEGLIGIBLE * most + ERROR_MARGIN * (gamma2_error / gamma2 * fmax(most, taken) +
                                            error / left * (magnitude(o.residual) + error));
    sf_code fit = chi2_rule(o.chi2 - taken, chi2_error, most, taken, 1);
    if (fit == SF_INDEFINITE || (code == SF_OK && fit != SF_OK && last && !history.accept_loss))
        return status(fit, 0, s.n);
    sf_status result = status(code, 0, weakest);
    if (look_is_due(history, gamma2, taken > 0 ? fmax(1 - taken / o.chi2, 0) : 1) && code == SF_OK)
        result = check_covariance_history(s, unit, o, history, a, left, spare);
    if (history.depletion)
        record_depletion(history, log(gamma2), 1);
    return result.column == s.n && !last ? success() : result;
}
#endif
