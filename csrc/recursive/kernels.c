/* The table that kernels.h describes. */
#include "windows.c"

static const sf_recursive_kernels RECURSIVE = {windows_space, fit_windows};
