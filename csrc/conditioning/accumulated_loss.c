/* Whether all the downdates so far have left under half the digits, though no one of them has.
 *
 * Let G hold the norms that the columns have had, and let the information in some direction have
 * fallen by loss^2. The rounding errors of the past are then about
 *
 *     noise * loss * |G inv(R)|
 *
 * of the information that is left. Each form measures those sizes, and this file judges them. That
 * takes O(n^2), but a downdate enlarges the errors by at most 1 / gamma^2 and an update not at all.
 * So each look leaves a headroom, and the next is due once the gamma^2 have used it up. */
#ifndef SQRTFILT_CONDITIONING_ACCUMULATED_LOSS_C
#define SQRTFILT_CONDITIONING_ACCUMULATED_LOSS_C
#include "downdate_rules.c"
#include "kernels.h"

/* Until errors have grown this much, a fresh factor would be about as inaccurate. */
#define NOTABLE_GROWTH (1 / sqrt(HALF_DIGITS))

enum {
    ORDINARY_DEPLETION = 2, /* a row that lowers log det R'R by more is no part of a routine */
    CLOSE_HEADROOM = 16,    /* the most after a close look, since updates change what that saw */
    MODERATE_CONDITION = 64,
    USUAL_FALL = 4, /* pivots seldom stay further than this below their peaks */
    /* A few large rows can cancel in the mixture. Float64 has room to allow for more of that. */
    CANCELLING = REAL_BYTES == 4 ? 5 : 31,
};

/* The factor as a downdate will leave it. */
typedef struct {
    index_t n;
    double mixture;   /* |inv(R') removed| */
    double fall;      /* the largest ratio of a peak to its pivot */
    double e, e_peak; /* the roots of chi2 and of its peak */
    double condition; /* |G inv(R)| */
    double terms;     /* |G x| */
    double inherent;  /* the condition with the norms that the columns have now */
} loss_sizes;

/* Counts a downdate that keeps this share of det R'R, and of chi2. Returns whether to look. */
INLINE bool look_is_due(sf_history history, double kept, double chi2_kept)
{
    return history.depletion && !((history.depletion->headroom *= kept * chi2_kept) >= 1) &&
           !history.accept_loss;
}

INLINE void record_depletion(sf_history history, double log_kept, index_t rows)
{
    double most = ORDINARY_DEPLETION * (double)rows;
    history.depletion->total += -log_kept < most ? fabs(log_kept) : most;
}

/* About how many times a sliding window has replaced its rows. The square of the mixture grows with
 * that, even if no direction loses anything. */
INLINE double turnover(sf_history history, index_t n)
{
    return fmax(1, history.depletion->total / (double)(ORDINARY_DEPLETION * n));
}

/* G[j], from a size that column j is known to have had. */
INLINE real past_norm(sf_history history, index_t j, real size, double turns)
{
    real mixed = (real)(magnitude(((const real *)history.removed)[j]) / sqrt(turns));
    return mixed > size && mixed <= LARGEST ? mixed : size;
}

/* loss^2, on average over the turns. */
INLINE double mean_growth(sf_history history, loss_sizes s)
{
    double excess = s.mixture * s.mixture - ORDINARY_DEPLETION * history.depletion->total;
    double turns = turnover(history, s.n);
    return 1 + fmax(excess, s.fall * s.fall - 1) / turns;
}

/* The first half of a look, which needs neither `condition` nor `terms`. */
static bool loss_is_notable(sf_history history, loss_sizes s)
{
    double chi2_fall = s.e_peak > s.e ? s.e_peak / s.e : 1;
    double growth = fmax(mean_growth(history, s), s.fall * s.fall) * chi2_fall * chi2_fall;
    return !((history.depletion->headroom = NOTABLE_GROWTH / growth) >= 1);
}

typedef enum { NOTHING_LOST, FACTOR_LOST, CHI2_LOST } loss_kind;

/* The likely error from so many sweeps. A few may all be unlucky, but many average out. */
INLINE double likely_noise(double sweeps)
{
    return EPSILON * (2 + sqrt(sweeps) / 8);
}

/* The second half. Where chi2 keeps half its digits, so does x. */
static loss_kind judge_loss(sf_history history, loss_sizes s)
{
    double turns = turnover(history, s.n), loss = sqrt(mean_growth(history, s));
    double growth = fmax(loss * loss, s.fall * s.fall);
    /* An extreme lasts while a row stays. The usual state lasts for all the sweeps. */
    double noise = likely_noise(history.roundings / turns);
    double usual = likely_noise(history.roundings) * fmax(loss, s.fall / USUAL_FALL);
    double margin = history.removals > 0 ? 1 + CANCELLING / turns : 1;
    double error = margin * fmax(noise * s.fall, usual) * s.condition;
    /* Half the digits that the rows determine. Errors along a trend add up in step, so a moderate
     * condition earns nothing. */
    double half = HALF_DIGITS * sqrt(fmax(s.inherent / MODERATE_CONDITION, 1));
    double factor_room = fmax(NOTABLE_GROWTH / growth, half / error), chi2_room = INFINITY;
    if (s.e_peak > 0) {
        /* In units of the peak. No chi2 is known more closely than the square of `blur`. */
        double blur = noise * s.terms / s.e_peak, left = s.e / s.e_peak * (s.e / s.e_peak);
        double own = noise / 2 * loss * fmax(loss, s.condition), least = left + blur * blur;
        double wrong = (growth > NOTABLE_GROWTH * least ? own : 0) +
                       (growth > NOTABLE_GROWTH * sqrt(least) ? loss * blur : 0);
        double allowed = half * fmax(left, fmin(1, 1 / s.e_peak / s.e_peak)),
               fitted = fmax(1, s.terms / s.condition) / s.e_peak;
        if (left <= ERROR_MARGIN * wrong && s.e <= 1) /* it may be an exact fit */
            allowed = fmin(HALF_DIGITS * fitted * fitted, VISIBLE_CHI2 / s.e_peak / s.e_peak);
        chi2_room = wrong > 0 ? allowed / wrong : NOTABLE_GROWTH * least / growth;
    }
    history.depletion->headroom = fmin(fmin(factor_room, chi2_room), CLOSE_HEADROOM);
    return factor_room < 1 ? FACTOR_LOST : chi2_room < 1 ? CHI2_LOST : NOTHING_LOST;
}
#endif
