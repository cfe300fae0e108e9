/* The table that kernels.h describes. */
#include "lanes.c"
#include "windows.c"

static const sf_recursive_kernels RECURSIVE = {
    windows_space, fit_windows, find_blocks, lane_fits_space, fit_in_lanes,
};
