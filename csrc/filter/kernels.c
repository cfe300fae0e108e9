#include "constraints.c"
#include "covariance_rank_one.c"
#include "gain.c"
#include "observe.c"
#include "predict.c"
#include "remove_parameters.c"
#include "semidefinite.c"

static const sf_filter_kernels FILTER = {
    .carry_inverse = carry_inverse,
    .observe = observe,
    .cannot_overflow = cannot_overflow,
    .rank_one = rank_one,
    .change_form = change_form,
    .eliminate_sources = eliminate_sources,
    .can_drift = can_drift,
    .predict = predict,
    .restore_constraints = restore_constraints,
    .fix_last = fix_last,
    .release_first = release_first,
};
