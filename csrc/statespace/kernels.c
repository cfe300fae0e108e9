/* The table that kernels.h describes. */
#include "lane_smooth.c"
#include "roots.c"
#include "run.c"
#include "state.c"
#include "stationary.c"

static const sf_statespace_kernels STATESPACE = {
    roots_space,   find_roots, run_space,  run_batch,      lanes_space,      run_lanes,
    root_products, suits_late, late_space, late_tape_size, stationary_space, stationary_start,
};
