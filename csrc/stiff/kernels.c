/* The table that kernels.h describes. */
#include "detect.c"
#if REAL_BYTES == 8
#include "observe.c"
#endif

static const sf_stiff_kernels STIFF_KERNELS = {
    .pivot_spread = pivot_spread,
    .chained_spread = chained_spread,
    .row_spread = row_spread,
    .spread_after = spread_after,
    .sharpness = sharpness,
    .surprise = surprise,
#if REAL_BYTES == 8
    .track = track,
    .scale = scale_pile,
    .multiply = multiply_piles,
    .fold = fold,
    .invert = invert_pile,
    .estimate = estimate_tracked,
    .observe = observe_tracked,
    .plain_spread = plain_spread,
#endif
};
