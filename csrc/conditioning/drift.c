/* Steps so slight that they are rounded away, or rounded the same way each time.
 *
 * Such errors add up in step, not like a random walk, and the pivots show them. An error in the
 * information of a pivot stays as it is when rows come, so beside that information it dies away.
 * drift[j] holds its signed root, which has the range of a pivot of R. */
#ifndef SQRTFILT_CONDITIONING_DRIFT_C
#define SQRTFILT_CONDITIONING_DRIFT_C
#include "../triangle/column.c"
#include "../triangle/rows.c"
#include "../triangle/substitute.c"
#include "kernels.h"

/* Where each step changes more than this share of the information, errors die away in time. */
#define SLIGHT (4 * HALF_DIGITS)

/* The pivot of R that goes with this one; or 0, if nothing or everything is known. */
INLINE double information_pivot(sf_form form, double d)
{
    return form == SF_INFORMATION || d == 0 ? d : 1 / (form == SF_UD ? sqrt(d) : d);
}

/* The error of the information in the pivot d, as a share of it. */
INLINE double drift_share(sf_form form, real d, real drift)
{
    double ratio = d > 0 ? drift / information_pivot(form, d) : 0;
    return fabs(ratio) < 1 ? ratio * fabs(ratio) : copysign(1, ratio);
}

/* Stores that share plus a new error. Returns whether the sum is over half the digits of a standard
 * deviation. */
INLINE bool set_drift(sf_form form, real d, double share, double error, real *drift)
{
    if (error != 0) /* this sum must not lose its own increments in turn */
        share += copysign(fmax(fabs(error), 4 * EPSILON * fabs(share)), error);
    double size = sqrt(fabs(share)) * information_pivot(form, d);
    *drift = size <= LARGEST ? (real)copysign(size, share) : 0;
    return fabs(share) > 2 * HALF_DIGITS;
}

/* The share by which the information grows when a pivot changes, with no cancellation. */
INLINE double information_gain(sf_form form, double old, double new)
{
    double rise = form == SF_INFORMATION ? (new - old) / old : (old - new) / new;
    return form == SF_UD ? rise : rise * (2 + rise);
}

/* Before rows come, or with a negative sign go: notes[:n] <- the pivots, and the next vector <- the
 * share by which the information in each should grow. For several rows that is only right to first
 * order. Scratch: one vector after those two. */
static void expect_gains(triangle t, sf_form form, sf_rows rows, real sign, real *notes)
{
    real *gains = notes + padded(t.n), *w = gains + padded(t.n), size, all = 0;
    vector_clear(gains, t.n);
    rows.rhs = NULL;
    for (index_t l = 0; l < rows.count; l++) {
        real sum = 1;
        row_fetch(rows, l, t.n, w);
        if (form == SF_INFORMATION)
            substitute(t, true, w);
        for (index_t j = 0; j < t.n; j++) {
            real a = form == SF_INFORMATION ? w[j] : column_dot(t, form == SF_UD, j, w, &size);
            real square = sign * weight_of(t, form == SF_UD, j) * a * a;
            gains[j] += square / sum, sum += square;
        }
        all += magnitude(sum - 1);
    }
    for (index_t j = 0; j < t.n; j++) {
        notes[j] = pivot(t, j);
        gains[j] = rows.count == 1 || all < HALF_DIGITS / 4 ? gains[j] : NAN;
    }
}

/* Afterwards: adds what rounding did to the slight gains, `weight` times. Returns as set_drift. */
static bool record_gains(triangle t, sf_form form, const real *notes, double weight, real *drift)
{
    const real *gains = notes + padded(t.n);
    bool lost = false;
    for (index_t j = 0; j < t.n; j++) {
        double old = notes[j], new = pivot(t, j);
        if (!(magnitude(gains[j]) < SLIGHT && old > 0 && new > 0))
            continue;
        double error = information_gain(form, old, new) - gains[j];
        if (fabs(error) < SF_AUDIT_PERIOD * EPSILON) /* more is no rounding of a slight step */
            lost |= set_drift(form, (real)new, drift_share(form, (real)new, drift[j]),
                              weight * error, drift + j);
    }
    return lost;
}

/* The same two for R. `work` holds three vectors, and must be kept from the one to the other. */
static void begin_audit(triangle r, sf_rows rows, bool downdate, void *work)
{
    expect_gains(r, SF_INFORMATION, rows, downdate ? -1 : 1, aligned(work));
}

static bool end_audit(triangle r, void *drift, void *work)
{
    return record_gains(r, SF_INFORMATION, aligned(work), SF_AUDIT_PERIOD, drift);
}

/* Before the information is multiplied by `factor`: does that to the errors, and adds those that
 * the new pivots will have. Returns as set_drift. */
static bool record_forgetting(triangle t, sf_form form, double factor, void *errors)
{
    real *drift = errors;
    double shrink = sqrt(factor);
    bool lost = false;
    for (index_t j = 0; j < t.n; j++) {
        real old = pivot(t, j);
        if (1 - factor >= SLIGHT || old == 0) {
            drift[j] = (real)(shrink * drift[j]);
            continue;
        }
        real new = form == SF_UD
                       ? (real)(old / factor)
                       : fused((real)((form == SF_ROOT ? 1 / shrink : shrink) - 1), old, old);
        double error = information_gain(form, old, new) + (1 - factor);
        lost |= set_drift(form, new, drift_share(form, old, drift[j]), error, drift + j);
    }
    return lost;
}

/* Adds an error in a state's estimate, which dies away as one in its pivot d does. `size` is that
 * of the estimate's terms. Returns as set_drift. */
INLINE bool record_estimate_error(sf_form form, real d, double error, double size, real *drift)
{
    double share = 2 * error / (size + 1 / information_pivot(form, d));
    return fabs(share) > 0 && set_drift(form, d, drift_share(form, d, *drift), share, drift);
}

/* The same for a time update, given one pivot before and after it, the variance q of that state's
 * noise, and the error of its estimate. No exact pivot is at hand, so this takes the worst that
 * rounding can do. */
INLINE bool record_noise(sf_form form, real old, real new, double q, double error, double size,
                         real *drift)
{
    double d = new, noise = form == SF_INFORMATION ? q * d * d : q / d / (form == SF_UD ? 1 : d);
    if (likely(!(noise < SLIGHT) || (q == 0 && *drift == 0 && error == 0)))
        return *drift = 0, false;
    double share = drift_share(form, old, *drift) * (1 - noise);
    /* Later observations would put an error of a whole deviation down to the state's rate. */
    size = fmin(size, 1 / (HALF_DIGITS * information_pivot(form, new)));
    bool drifted = set_drift(form, new, share, copysign(fmin(noise, EPSILON), share), drift);
    return record_estimate_error(form, new, error, size, drift) || drifted;
}
#endif
