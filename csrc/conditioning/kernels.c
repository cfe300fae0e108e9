/* The table that kernels.h describes. */
#include "drift.c"
#include "rank.c"

static const sf_conditioning_kernels CONDITIONING = {
    .rank_margin = rank_margin,
    .grow_error_scales = grow_error_scales,
    .begin_audit = begin_audit,
    .end_audit = end_audit,
    .record_forgetting = record_forgetting,
};
