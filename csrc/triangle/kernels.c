#include "cholesky.c"
#include "column.c"
#include "covariance.c"
#include "matrix.c"
#include "measure.c"
#include "rows.c"
#include "solve.c"
#include "storage.c"

static const sf_triangle_kernels TRIANGLE = {
    .total = total,
    .rows_total = rows_total,
    .is_diagonal = is_diagonal,
    .volume = volume,
    .trace = trace,
    .copy = copy,
    .scale = scale,
    .make_pivots_positive = make_pivots_positive,
    .make_columns_positive = make_columns_positive,
    .relayout = relayout,
    .symmetrize = symmetrize,
    .multiply = multiply,
    .cholesky = cholesky,
    .solve = solve,
    .estimate = estimate,
    .invert = invert,
    .deviations = deviations,
    .covariance = covariance,
};
