/* When a downdate is refused, and when it has lost too many digits. R and the covariance factors
 * each estimate their own rounding errors, and both decide by these rules. */
#ifndef SQRTFILT_CONDITIONING_DOWNDATE_RULES_C
#define SQRTFILT_CONDITIONING_DOWNDATE_RULES_C
#include "../platform/real.h"

/* The downdate keeps the fraction gamma^2 of the information in one direction, to within `error`.
 * `least` is the smallest share of its peak that the information in a pivot keeps. */
INLINE sf_code information_rule(double gamma2, double error, double least, bool accept_loss)
{
    if (!(gamma2 > error))
        return SF_INDEFINITE;
    return (gamma2 < HALF_DIGITS || least < HALF_DIGITS) && !accept_loss ? SF_INACCURATE : SF_OK;
}

#define ERROR_MARGIN 8    /* the errors of chi2 are first-order estimates, and get this factor */
#define VISIBLE_CHI2 0.01 /* an error that shows beside 1, the natural unit of chi2 */

/* chi2 has been as large as `peak`, and the downdate takes `taken` and leaves `left`, to within
 * `error`. All four are multiples of unit^2. */
INLINE sf_code chi2_rule(double left, double error, double peak, double taken, double unit)
{
    /* Earlier downdates may have left more error than this one can see. */
    if (!(left >= -error - HALF_DIGITS * fmax(peak, taken)))
        return SF_INDEFINITE;
    /* What may be an exact fit has no digits to lose, unless its error would show. */
    bool exact_fit =
        left <= error && left * unit * unit <= 1 && peak * unit * unit * EPSILON <= VISIBLE_CHI2;
    return left >= HALF_DIGITS * peak || exact_fit ? SF_OK : SF_INACCURATE;
}
#endif
