/* All the kernels as one translation unit. Each file in sets/ compiles it for one precision
 * (REAL_BYTES) and one instruction set (VECTOR_BYTES), and exports only the table KERNEL_SET. */
#include "kernels.h"
#include "multigroup.h"
#include "recursive.h"
#include "sqrtfilt.h"
#include "statespace.h"
#include "threads.h"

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
#include "real.h"
#include "simd.h"
#include "triangle.h"
#include "tile.h"
#include "plane.h"
#include "transition.h"

#include "measure.c"
#include "rows.c"
#include "block.c"
#include "storage.c"
#include "substitute.c"
#include "strip.c"
#include "solve.c"
#include "cholesky.c"
#include "covariance.c"
#include "band.c"
#include "sweep.c"
#include "panel.c"
#include "reflect.c"
#include "pipeline.c"
#include "batch.c"
#include "update.c"
#include "rank.c"
#include "history.c"
#include "judge.c"
#include "downdate.c"
#include "column.c"
#include "gain.c"
#include "exact.c"
#include "observe.c"
#include "widen.c"
#include "matrix.c"
#include "semidefinite.c"
#include "orthogonalize.c"
#include "drift.c"
#include "diffuse.c"
#include "predict.c"
#include "shift.c"
#include "swap.c"
#include "grid.c"
#include "corner.c"
#include "permute.c"
#include "constraints.c"
#include "reduce.c"
#include "border.c"
#include "gram.c"
#include "watch.c"
#include "eliminate.c"
#include "call.c"
#include "public.c"

#if REAL_BYTES == 8
#include "multigroup/design.c"
#include "multigroup/summary.c"
#include "multigroup/fold.c"
#include "multigroup/small.c"
#include "multigroup/groups.c"
#include "multigroup/chunks.c"
#include "multigroup/back.c"
#include "multigroup/spread.c"
#include "multigroup/blocks.c"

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

#include "series.c"
#include "recursive/pool.c"
#include "recursive/report.c"
#include "recursive/edges.c"
#include "recursive/leaf.c"
#include "recursive/windows.c"

static const struct sf_recursive_kernels RECURSIVE = {windows_space, fit_windows};

#include "statespace/sources.c"
#include "statespace/roots.c"
#include "statespace/state.c"
#include "statespace/directions.c"
#include "statespace/resolve.c"
#include "statespace/advance.c"
#include "statespace/innovate.c"
#include "statespace/exact.c"
#include "statespace/show.c"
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
