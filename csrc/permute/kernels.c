/* The table that kernels.h describes. */
#include "kernels.h"
#include "permute.c"

static const sf_permute_kernels PERMUTE = {
    .can_permute = can_permute,
    .permute = permute,
};
