/* All the kernels as one translation unit. Each file in sets/ compiles it for one precision
 * (REAL_BYTES) and one instruction set (VECTOR_BYTES), and exports only the table KERNEL_SET. */
#include "kernels.h"
#include "multigroup/kernels.h"
#include "recursive/kernels.h"
#include "sqrtfilt.h"
#include "statespace/kernels.h"
#include "platform/threads.h"

#include <float.h>
#include <math.h>
#include <string.h>

#if VECTOR_BYTES == 16 || defined(__x86_64__)

#if VECTOR_BYTES > 16
#include <immintrin.h>
#if defined(__clang__) && VECTOR_BYTES == 64
#pragma clang attribute push(__attribute__((target("avx512f,avx512dq,avx512vl,avx2,fma"))),        \
                             apply_to = function)
#elif defined(__clang__)
#pragma clang attribute push(__attribute__((target("avx2,fma"))), apply_to = function)
#elif VECTOR_BYTES == 64
#pragma GCC target("avx512f,avx512dq,avx512vl,avx2,fma")
#else
#pragma GCC target("avx2,fma")
#endif
#endif

/* Each file may use those above it. */
#include "platform/real.h"
#include "platform/simd.h"
#include "triangle/triangle.h"
#include "triangle/tile.h"
#include "update/plane.h"
#include "filter/transition.h"

#include "triangle/measure.c"
#include "triangle/rows.c"
#include "triangle/block.c"
#include "triangle/storage.c"
#include "triangle/substitute.c"
#include "triangle/strip.c"
#include "triangle/solve.c"
#include "triangle/cholesky.c"
#include "triangle/covariance.c"
#include "update/band.c"
#include "update/sweep.c"
#include "update/panel.c"
#include "update/reflect.c"
#include "update/pipeline.c"
#include "update/batch.c"
#include "update/update.c"
#include "conditioning/rank.c"
#include "conditioning/history.c"
#include "conditioning/downdate_check.c"
#include "update/downdate.c"
#include "triangle/column.c"
#include "filter/gain.c"
#include "filter/exact.c"
#include "filter/observe.c"
#include "filter/covariance_rank_one.c"
#include "triangle/matrix.c"
#include "filter/semidefinite.c"
#include "filter/orthogonalize.c"
#include "filter/predict_diagonal.c"
#include "filter/diffuse.c"
#include "filter/predict.c"
#include "permute/shift.c"
#include "permute/swap.c"
#include "permute/exchange_tile.c"
#include "permute/exchange_diagonal.c"
#include "permute/permute.c"
#include "filter/constraints.c"
#include "filter/remove_parameters.c"
#include "update/border.c"
#include "triangle/gram.c"
#include "conditioning/pivot_monitor.c"
#include "multigroup/eliminate.c"
#include "api/call.c"
#include "api/public.c"

#if REAL_BYTES == 8
#include "multigroup/design.c"
#include "multigroup/contribution.c"
#include "multigroup/assemble.c"
#include "multigroup/small_groups.c"
#include "multigroup/groups.c"
#include "multigroup/chunks.c"
#include "multigroup/back_substitute.c"
#include "multigroup/covariances.c"
#include "multigroup/covariance_blocks.c"

static const struct sf_multigroup_kernels MULTIGROUP = {
    .find_columns = find_columns,
    .eliminate_groups = eliminate_groups,
    .absorb = absorb,
    .factor_summary = factor_summary,
    .substitute_groups = substitute_groups,
    .invert_globals = invert_globals,
    .all_deviations = all_deviations,
    .covariances = covariances,
};

#include "triangle/series.c"
#include "recursive/window_factor.c"
#include "recursive/results.c"
#include "recursive/edge_rows.c"
#include "recursive/lane_fits.c"
#include "recursive/windows.c"

static const struct sf_recursive_kernels RECURSIVE = {windows_space, fit_windows};

#include "statespace/sources.c"
#include "statespace/roots.c"
#include "statespace/state.c"
#include "statespace/diffuse.c"
#include "statespace/collapse.c"
#include "statespace/predict.c"
#include "statespace/observe.c"
#include "statespace/exact.c"
#include "statespace/results.c"
#include "statespace/smooth.c"
#include "statespace/run.c"

static const struct sf_statespace_kernels STATESPACE = {
    roots_space, find_roots, run_space, run_batch, root_products,
};
#endif

#if VECTOR_BYTES > 16 && defined(__clang__)
#pragma clang attribute pop
#endif

const sf_kernels KERNEL_SET = {
    .bytes = REAL_BYTES,
    .epsilon = EPSILON,
    .safe_total = LARGEST / 4096,
    .safe_square = SQUARE_MAX,
    .total = total,
    .rows_total = rows_total,
    .is_diagonal = is_diagonal,
    .volume = volume,
    .copy = copy,
    .scale = scale,
    .make_pivots_positive = make_pivots_positive,
    .relayout = relayout,
    .symmetrize = symmetrize,
    .cholesky = cholesky,
    .eliminate = eliminate,
    .update = update,
    .downdate = downdate,
    .solve = solve,
    .estimate = estimate,
    .invert = invert,
    .deviations = deviations,
    .covariance = covariance,
    .rank_margin = rank_margin,
    .blur_dependents = blur_dependents,
    .make_columns_positive = make_columns_positive,
    .carry_inverse = carry_inverse,
    .observe = observe,
    .cannot_overflow = cannot_overflow,
    .rank_one = rank_one,
    .change_form = change_form,
    .trace = trace,
    .multiply = multiply,
    .eliminate_sources = eliminate_sources,
    .can_drift = can_drift,
    .predict = predict,
    .can_permute = can_permute,
    .permute = permute,
    .restore_constraints = restore_constraints,
    .fix_last = fix_last,
    .release_first = release_first,
    .border = border,
    .public_table = &PUBLIC,
#if REAL_BYTES == 8
    .multigroup = &MULTIGROUP,
    .recursive = &RECURSIVE,
    .statespace = &STATESPACE,
#endif
};

#endif
