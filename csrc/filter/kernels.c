/* The table that kernels.h describes. */
#include "constraints.c"
#include "covariance_rank_one.c"
#include "gain.c"
#include "observe.c"
#include "observe_block.c"
#include "predict.c"
#include "remove_parameters.c"
#include "semidefinite.c"
#include "turns.c"

static const sf_filter_kernels FILTER = {
    .update_inverse = update_inverse,
    .observe = observe,
    .observe_block = observe_block,
    .invert_block = invert_block,
    .cannot_overflow = cannot_overflow,
    .rank_one = rank_one,
    .change_form = change_form,
    .eliminate_sources = eliminate_sources,
    .settle_turns = settle_turns,
    .can_predict_diagonal = can_predict_diagonal,
    .predict = predict,
    .record_time_update = record_time_update,
    .restore_constraints = restore_constraints,
    .fix_last = fix_last,
    .marginalize_first = marginalize_first,
};
