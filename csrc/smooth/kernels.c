/* The table that kernels.h describes. */
#include "find_link.c"
#include "step_back.c"

static const sf_smooth_kernels SMOOTH = {
    .find_link = find_link,
    .carry_errors = carry_errors,
    .step_back = step_back,
    .settle_rank = settle_rank,
};
