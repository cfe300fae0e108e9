/* The table that kernels.h describes. */
#include "cholesky.c"
#include "column.c"
#include "covariance.c"
#include "matrix.c"
#include "measure.c"
#include "rows.c"
#include "solve.c"
#include "storage.c"
#include "symmetric.c"

static const sf_triangle_kernels TRIANGLE = {
    .abs_sum = abs_sum,
    .rows_abs_sum = rows_abs_sum,
    .is_diagonal = is_diagonal,
    .log_determinant = log_determinant,
    .trace = trace,
    .copy = copy,
    .scale = scale,
    .make_pivots_positive = make_pivots_positive,
    .make_columns_positive = make_columns_positive,
    .relayout = relayout,
    .symmetrize = symmetrize,
    .multiply = multiply,
    .cholesky = cholesky,
    .cholesky_by_panels = cholesky_by_panels,
    .solve = solve,
    .solve_by_panels = solve_by_panels,
    .estimate = estimate,
    .set_estimate = set_estimate,
    .invert = invert,
    .deviations = deviations,
    .covariance = covariance,
};
