#include "rank.c"

static const sf_conditioning_kernels CONDITIONING = {
    .rank_margin = rank_margin,
    .blur_dependents = blur_dependents,
};
