/* The kernels for telling rank, and the digits that are lost. */
#ifndef SQRTFILT_CONDITIONING_KERNELS_H
#define SQRTFILT_CONDITIONING_KERNELS_H
#include "../platform/descriptions.h"

enum { SF_PROBES = 4 }; /* random vectors that estimate the size of an inverse */

/* What tells information from rounding error. The three vectors are all there, or all NULL. */
typedef struct {
    void *peak;               /* the largest pivots that downdates have started from */
    void *removed;            /* the sum of the rows removed so far, each times a random number */
    void *column_error_scale; /* a column's errors are relative to this, if it is above the column's
                                 norm */
    sf_index removals;        /* how many rows have been removed */
    double roundings;         /* how many sweeps have rounded the factor */
    bool accept_loss;         /* go ahead where the answer would be SF_INACCURATE */
} sf_history;

typedef struct {
    double (*rank_margin)(sf_triangle r, sf_index count, sf_history history, void *work);
    void (*grow_error_scales)(sf_triangle r, sf_index count, sf_history history, void *work);
} sf_conditioning_kernels;
#endif
