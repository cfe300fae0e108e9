/* The kernels for least squares over every window of a series. They read and write either
 * precision, and work in float64. */
#ifndef SQRTFILT_RECURSIVE_KERNELS_H
#define SQRTFILT_RECURSIVE_KERNELS_H
#include "../platform/descriptions.h"

/* Nothing is infinite, and no weight is negative. A row with NaN, or of weight zero, is missing. */
typedef struct {
    sf_series a, y, weights;
    sf_index count, n;
    const sf_index *first; /* of each row's window, never decreasing; or NULL, to use `window` */
    sf_index window;
    sf_index start;     /* the fits before this row are not shown */
    double forgetting;  /* in (0, 1] */
    double magnify;     /* a power of 2 for every row, which keeps the factors in range */
    double precision;   /* of the data, for the test of rank */
    bool stiff;         /* whether to track the errors */
    sf_matrix prior;    /* rows on which y is zero, which are in every window and do not age */
    sf_index responses; /* the columns of y; fit_windows reads the first alone */
    sf_index first_row, end_row; /* those that fit_windows reports */
} sf_regression;

/* x, std and error are contiguous, and the last two may have no data. */
typedef struct {
    sf_series x, std, error, chi2, prediction, residual;
    sf_index *rank;
    double *nobs;
    sf_index *suspect; /* -1, or the first row whose residuals may have spoilt its estimate */
} sf_fits;

/* The same with a last axis of responses, for the blocks of rows between the `bounds`. */
typedef struct {
    sf_series x, std, error, chi2, prediction, residual;
    sf_index *rank;
    double *nobs;
    bool counts_each; /* if not, y has no gaps, and those two have no such axis */
    const sf_index *bounds;
    sf_index blocks;
    bool *irregular; /* for each response and block, whether its results mean nothing */
} sf_lane_fits;

typedef struct {
    sf_index (*space)(const sf_regression *p, sf_index longest);
    sf_status (*fit_windows)(const sf_regression *p, sf_index longest, sf_fits out, void *space,
                             sf_poller *poller);
    sf_index (*find_blocks)(const sf_regression *p, sf_index *bounds);
    sf_index (*lanes_space)(const sf_regression *p);
    sf_status (*fit_in_lanes)(const sf_regression *p, sf_lane_fits out, void *space,
                              sf_poller *poller);
} sf_recursive_kernels;
#endif
