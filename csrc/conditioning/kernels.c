/* The table that kernels.h describes. */
#include "rank.c"

static const sf_conditioning_kernels CONDITIONING = {
    .rank_margin = rank_margin,
    .grow_error_scales = grow_error_scales,
};
