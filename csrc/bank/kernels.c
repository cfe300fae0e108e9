/* The table that kernels.h describes. */
#include "filters.c"
#include "stack.c"

static const sf_bank_kernels BANK = {
    .range = HALF_RANGE,
    .oldest = OLDEST,
    .visit = visit_bank,
    .change_stack = change_stack,
};
