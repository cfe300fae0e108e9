/* Whether an observation can be taken from S, or from U and D, decided before anything changes. */
#ifndef SQRTFILT_CONDITIONING_DOWNDATE_CHECK_COVARIANCE_C
#define SQRTFILT_CONDITIONING_DOWNDATE_CHECK_COVARIANCE_C
#include "../platform/status.h"
#include "../triangle/column.c"
#include "downdate_rules.c"
#include "rank.c"

typedef struct {
    const real *h;
    real variance, residual;
    real size; /* of the terms in the residual */
    double chi2, chi2_peak;
} removal;

/* The digits of chi2 are judged only at the `last` row. Leaves S'h or U'h in a. */
static sf_status check_covariance_downdate(triangle s, bool unit, removal o, sf_history history,
                                           bool last, real *a)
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
    if (fit == SF_INDEFINITE || (code == SF_OK && last && !history.accept_loss))
        return status(fit, 0, s.n);
    return status(code, 0, weakest);
}

/* As `check_history` does for R. The ratio of a standard deviation to its pivot stands in for the
 * condition number. Scratch: one vector. */
static sf_status check_covariance_history(triangle s, bool unit, sf_history history, real *spare)
{
    double loss = 0, worst = 0;
    index_t weakest = 0;
    vector_clear(spare, s.n);
    memcpy(spare, history.removed, (size_t)s.n * sizeof(real));
    for (index_t j = 0; j < s.n; j++) {
        real size, a = column_dot(s, unit, j, spare, &size);
        loss += (double)weight_of(s, unit, j) * a * a;
    }
    if (!(loss > NOTABLE_LOSS * NOTABLE_LOSS && loss <= DBL_MAX))
        return success();
    for (index_t i = 0; i < s.n; i++) {
        double ratio = 1;
        for (index_t j = i + 1; j < s.n && pivot(s, i) > 0; j++) {
            double x = line(s, j)[i], relative = x / pivot(s, i);
            ratio += relative * (unit ? x * pivot(s, j) : relative);
        }
        if (ratio > worst)
            worst = ratio, weakest = i;
    }
    return history_rule(sqrt(loss), sqrt(worst)) ? status(SF_INACCURATE, 0, weakest) : success();
}
#endif
