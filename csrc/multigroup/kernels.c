/* The table that kernels.h describes. */
#include "eliminate.c"
#include "kernels.h"
#if REAL_BYTES == 8
#include "back_substitute.c"
#include "chunks.c"
#include "contribution.c"
#include "covariance_blocks.c"
#include "covariances.c"
#include "design.c"
#include "deviations.c"
#include "fitted.c"
#include "stiff.c"
#include "whiten.c"
#endif

static const sf_multigroup_kernels MULTIGROUP = {
    .eliminate = eliminate,
#if REAL_BYTES == 8
    .find_columns = find_columns,
    .eliminate_groups = eliminate_groups,
    .absorb = absorb,
    .factor_contribution = factor_contribution,
    .substitute_groups = substitute_groups,
    .invert_globals = invert_globals,
    .all_deviations = all_deviations,
    .covariances = covariances,
    .eliminate_stiffly = eliminate_stiffly,
    .clear_residues = clear_residues,
    .fitted_covariances = fitted_covariances,
    .whiten_priors = whiten_priors,
    .whiten_weights = whiten_weights,
    .inverse_row = inverse_row,
#endif
};
