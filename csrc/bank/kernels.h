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
    bool all_regular; /* as an earlier call has found */
    bool *irregular;  /* for each member, whether it has been left alone */
} sf_stack_change;

/* The contiguous numbers of an argument, `step` apart for each member; or with step 0, for all. */
typedef struct {
    const void *data;
    sf_index size, step;
} sf_operand;

typedef enum { SF_PREDICT, SF_UPDATE, SF_GATE, SF_READ_OUT } sf_bank_task;

/* A call on a bank of UD filters, which maps n states to m values, with q sources of noise. */
typedef struct {
    sf_bank_task task;
    sf_index count, n, m, q;
    const void *members; /* sf_member_size rows, with a column for each member */
    void *out;           /* the same; or to gate or read out, a row for each member */
    sf_operand a, g;     /* F or H; and G, if any */
    sf_operand noise;    /* Q or R, or its diagonal */
    sf_operand offset;
    sf_operand value;     /* the new x; y; or h(x) */
    bool is_residual;     /* whether y is less h(x) */
    sf_matrix candidates; /* contiguous */
    double *loglike, *chi2;
    sf_index *nobs;
    bool *irregular; /* for each member, whether its results mean nothing */
} sf_bank_call;

typedef struct {
    double range, oldest; /* the largest variance, and age of a pivot, that the lanes take */
    sf_status (*visit)(sf_bank_call call, void *space, sf_poller *poller);
    sf_status (*change_stack)(sf_stack_change change, void *space, sf_poller *poller);
} sf_bank_kernels;

static inline sf_index sf_change_stack_size(sf_index n)
{
    return (n * n + n + 2 * SF_WIDEST_VECTOR + 1) * SF_WIDEST_VECTOR;
}

/* x, the packed U and D, and the age of each pivot. */
static inline sf_index sf_member_size(sf_index n)
{
    return n * (n + 5) / 2;
}

/* Scratch for as many vectors as hold SF_WIDEST_VECTOR members. */
static inline sf_index sf_bank_size(sf_bank_call call)
{
    sf_index side = call.n + call.m + call.q + 4;
    return (3 * side * side + 16 * SF_WIDEST_VECTOR) * SF_WIDEST_VECTOR;
}
#endif
