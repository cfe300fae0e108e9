/* The kernels for telling rank, and the digits that are lost. */
#ifndef SQRTFILT_CONDITIONING_KERNELS_H
#define SQRTFILT_CONDITIONING_KERNELS_H
#include "../platform/descriptions.h"

enum { SF_PROBES = 4 }; /* random vectors that estimate the size of an inverse */

/* One sweep in this many is compared with what it should have done, and counts for all of them. */
enum { SF_AUDIT_PERIOD = 16 };

/* The choice is patternless, since rows may repeat. The first sweeps are too few to lose much. */
static inline bool sf_audit_is_due(sf_index number, double epsilon)
{
    uint64_t bits = (uint64_t)number * 0x9e3779b97f4a7c15u;
    return 16 * epsilon * (double)number * (double)number > 1 &&
           ((bits ^ bits >> 31) * 0xd6e8feb86659fd93u >> 40) % SF_AUDIT_PERIOD == 0;
}

/* What downdates have used up: see accumulated_loss.c. */
typedef struct {
    double total;    /* the fall in log det R'R, with a limit on each row's part */
    double headroom; /* the factor by which errors may grow before the next look; 0 if unknown */
} sf_depletion;

/* What tells information from rounding error. The pointers are all there, or all NULL. The vectors
 * lie together, and a fourth follows them: see drift.c. */
typedef struct {
    void *peak;               /* the largest pivots that downdates have started from */
    void *removed;            /* the sum of the rows removed so far, each times a random number */
    void *column_error_scale; /* a column's errors are relative to this, if it is above the column's
                                 norm */
    sf_index removals;        /* how many rows have been removed */
    double roundings;         /* how many sweeps have rounded the factor */
    bool accept_loss;         /* go ahead where the answer would be SF_INACCURATE */
    sf_depletion *depletion;
} sf_history;

typedef struct {
    double (*rank_margin)(sf_triangle r, sf_index count, sf_history history, void *work);
    void (*grow_error_scales)(sf_triangle r, sf_index count, sf_history history, void *work);
    void (*begin_audit)(sf_triangle r, sf_rows rows, bool downdate, void *work);
    bool (*end_audit)(sf_triangle r, void *drift, void *work);
    bool (*record_forgetting)(sf_triangle t, sf_form form, double factor, void *drift);
} sf_conditioning_kernels;
#endif
