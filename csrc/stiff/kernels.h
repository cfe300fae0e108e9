/* The kernels for stiff problems, whose variances differ so much that the rounding errors of one
 * row are larger than another row. Those that track errors work in float64 alone. */
#ifndef SQRTFILT_STIFF_KERNELS_H
#define SQRTFILT_STIFF_KERNELS_H
#include <math.h>

#include "../platform/descriptions.h"

/* A tracked number is a value, random samples of its error, and more digits of the value. */
enum { SF_SAMPLES = 3, SF_TRACKED = SF_SAMPLES + 2 };

/* Rows of tracked numbers. In a triangle, a zero pivot has a zero row. */
typedef struct {
    void *data;
    sf_index rows, columns, step;
    bool *infinite; /* for each row, whether it is to be multiplied by infinity; or NULL */
} sf_pile;

/* The numbers that such rows take, with their flags. */
static inline sf_index sf_pile_size(sf_index rows, sf_index columns)
{
    return SF_TRACKED * rows * columns + (rows + 7) / 8;
}

/* What observations add up to. */
typedef struct {
    double chi2, chi2_peak;
    double nis, log_det; /* in information form, log_det is not found */
    sf_index used;
    double slack; /* how many deviations an estimate may be off, for each one in a residual */
} sf_stiff_tally;

typedef struct {
    double (*pivot_spread)(sf_triangle t, sf_form form, double noise, void *sizes, void *work);
    double (*chained_spread)(sf_triangle t, sf_form form, const void *sizes, void *work);
    double (*row_spread)(sf_triangle r, const void *sizes);
    double (*spread_after)(sf_triangle r, sf_rows rows, double spread, double noise,
                           const void *sizes, void *new_sizes, double *chain, void *work);
    double (*sharpness)(sf_rows rows, const double *variances, sf_index n, const void *x,
                        const void *sizes, double misfit, double *worst, void *work);
    double (*surprise)(sf_triangle t, sf_form form, const void *x, sf_rows row, double variance,
                       void *work);
    void (*track)(sf_pile out, const double *values, const double *errors, double precision);
    void (*scale)(sf_pile a, const double *factors);
    sf_status (*multiply)(sf_pile out, sf_pile a, sf_pile b, sf_index means, sf_poller *poller);
    sf_status (*fold)(sf_pile top, sf_pile pile, sf_index means, double *slack, sf_poller *poller);
    sf_status (*invert)(sf_pile out, sf_pile r, sf_poller *poller);
    void (*estimate)(sf_pile top, double *x, void *work);
    sf_status (*observe)(sf_pile top, sf_pile rows, const double *sigmas, bool downdate,
                         double precision, sf_stiff_tally *tally, void *work, sf_poller *poller);
    double (*plain_spread)(sf_pile top, bool has_mean, double misfit, double precision);
} sf_stiff_kernels;

/* The ratio of deviations from which the usual kernels would leave little over half the digits. */
static inline double sf_stiff_ratio(double precision)
{
    return precision > 0x1p-30 ? 0x1p12 : 0x1p22;
}

/* How many times larger a chained_spread may be. It is the worst case, where that is the usual. */
static inline double sf_chain_excess(double precision)
{
    return precision > 0x1p-30 ? 8 : 64;
}

static inline bool sf_is_chained(double spread, double precision)
{
    return !(spread <= sf_chain_excess(precision) * sf_stiff_ratio(precision));
}

/* The ratio at which they would leave a third, and the square of their errors would begin to show.
 */
static inline double sf_exact_ratio(double precision)
{
    return precision > 0x1p-30 ? 0x1p18 : 0x1p35;
}

/* How many times more the usual kernels drop in an exact observation than rounding would. */
static inline double sf_exact_excess(double precision)
{
    return precision > 0x1p-30 ? 4 : 256;
}

/* Whether a residual of z deviations may have moved the estimate by more than half its digits,
 * where its least entry is `least` deviations. Rounding has hidden the true, tiny entries of the
 * heavy rows, and a residual multiplies them. */
static inline bool sf_spoils_estimate(double z, double slack, double least, double precision)
{
    enum { PLAUSIBLE_SIGMAS = 16, SAMPLE_EXCESS = 16 };
    return fabs(z) > PLAUSIBLE_SIGMAS &&
           fabs(z) * slack > SAMPLE_EXCESS * sqrt(precision) * (1 + least);
}

/* Whether the rounding error of a value of that many deviations would show in chi2, of which
 * `misfit` is the root. */
static inline bool sf_nearly_exact(double value, double misfit, double precision)
{
    return value > sf_exact_ratio(precision) * (misfit > 1 ? misfit : 1);
}

#endif
