/* The table that kernels.h describes. */
#include "stack.c"

static const sf_bank_kernels BANK = {
    .change_stack = change_stack,
};
