/* The kernels for many small problems, with one member in each lane of a vector.
 *
 * They take only the regular case, and mark any other member for the general code. No lane reads
 * another, so a member's result does not depend on its neighbours. */
#ifndef SQRTFILT_BANK_KERNELS_H
#define SQRTFILT_BANK_KERNELS_H
#include "../platform/descriptions.h"

enum { SF_MOST_LANE_ORDER = 24 }; /* above this, a row fills the vectors well enough */

/* Square matrices of order n, each contiguous, whose factor has its entry (i, j) at
 * i row_step + j column_step. Steps count numbers. */
typedef struct {
    void *data;
    sf_index count, n, step, row_step, column_step;
} sf_stack;

/* Rows for each member of a stack. They are contiguous, and `step` apart. */
typedef struct {
    sf_stack source, to; /* with no data in `to`, the members are only judged */
    const void *rows;
    sf_index count, step;
    bool downdate;
    bool *irregular; /* for each member, whether it has been left alone */
} sf_stack_change;

typedef struct {
    sf_status (*change_stack)(sf_stack_change change, void *space, sf_poller *poller);
} sf_bank_kernels;

static inline sf_index sf_change_stack_size(sf_index n)
{
    return (n * n + n + 2 * SF_WIDEST_VECTOR + 1) * SF_WIDEST_VECTOR;
}
#endif
