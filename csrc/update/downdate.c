/* Taking rows from a factor. */
#ifndef SQRTFILT_UPDATE_DOWNDATE_C
#define SQRTFILT_UPDATE_DOWNDATE_C
#include "../triangle/rows.c"
#include "../triangle/storage.c"
#include "../conditioning/downdate_check.c"
#include "../conditioning/history.c"
#include "batch.c"
#include "sweep.c"

/* Runs one of the methods that find their transformations as they go, and so can break down. */
static index_t hyperbolic_pass(triangle r, sf_rows row, sf_method method, bool commit, real *w)
{
    if (method == SF_HOUSEHOLDER)
        return reflect(r, row, -1, commit, w, NULL).breakdown;
    row_fetch(row, 0, r.n, w);
    return sweep(r, (sweep_state){method, -1, 1, r.n}, commit, w).breakdown;
}

/* Takes out the one row in `row`, or changes nothing. */
static sf_status downdate_row(triangle r, sf_rows row, sf_method method, sf_history history,
                              real *residual, real *w)
{
    verdict v = check_downdate(r, row, history, w);
    if (v.status.code != SF_OK)
        return v.status;
    *residual = magnitude(v.residual);
    if (method != SF_ORTHOGONAL) {
        index_t breakdown = hyperbolic_pass(r, row, method, false, w);
        if (breakdown >= 0)
            return status(SF_INDEFINITE, 0, breakdown);
    }
    record_peaks(r, history);
    if (history.peak) {
        mix_rows(history.removed, r.n, row, history.removals, w + padded(r.n));
        record_depletion(history, MATH(log)(v.gamma2), 1);
    }
    if (method != SF_ORTHOGONAL) {
        hyperbolic_pass(r, row, method, true, w);
        return success();
    }
    /* A right-hand side rides along: its row stays out of the sweep, and its entry of w starts
     * as the residual. */
    index_t pivots = r.n - (row.rhs != NULL);
    if (row.rhs) {
        w[pivots] = v.residual * root(v.gamma2);
        *entry(r, pivots, pivots) = v.e;
    }
    sweep(r, (sweep_state){method, -1, v.gamma2, pivots}, true, w);
    return success();
}

/* Judges and takes out the rows one at a time. A loss of accuracy is reported only once every row
 * is known to be removable. */
static sf_status downdate_in_turn(triangle r, sf_rows rows, sf_method method, sf_history trial,
                                  double *residual, real *w)
{
    sf_status result = success();
    for (index_t l = 0; l < rows.count; l++, trial.roundings++, trial.removals++) {
        real taken;
        if (abandoned(l, 2 * sweep_work(r.n)))
            return status(SF_INTERRUPTED, 0, 0);
        sf_status step = downdate_row(r, rows_slice(rows, l, 1), method, trial, &taken, w);
        if (step.code == SF_INACCURATE) {
            /* e only falls, so it is judged where it ends, which may be at an exact fit. */
            if (!rows.rhs || step.column < r.n - 1 || l == rows.count - 1)
                result = status(step.code, l, step.column);
            trial.accept_loss = true;
            step = downdate_row(r, rows_slice(rows, l, 1), method, trial, &taken, w);
            trial.accept_loss = result.code != SF_OK;
        }
        if (step.code != SF_OK)
            return status(step.code, l, step.column);
        *residual = hypot(*residual, taken);
    }
    return result;
}

/* Reflectors that fail or lose many digits are undone, and the rows are taken one at a time. */
static sf_status downdate_rows(triangle r, sf_rows rows, sf_method method, bool reflectors,
                               sf_history history, double *residual, real *w, real *backup)
{
    size_t bytes = (size_t)r.n * sizeof(real);
    real *peak = backup, *removed = peak + r.n, *mixture = removed + r.n;
    triangle saved = sf_packed(mixture + r.n, r.n, r.by_rows);
    triangle parameters = leading(r, r.n - (rows.rhs != NULL));
    sf_history trial = history;
    sf_depletion depletion = history.peak ? *history.depletion : (sf_depletion){0, 0};
    trial.peak = peak, trial.removed = removed, trial.depletion = &depletion;
    for (index_t j = 0; j < r.n; j++) {
        peak[j] = peak_of(r, history, j), mixture[j] = 0;
        removed[j] = history.peak ? ((real *)history.removed)[j] : 0;
    }
    mix_rows(mixture, r.n, rows, history.removals, w);

    sf_status result = success();
    sweep_result done =
        reflectors ? reflect(r, rows, -1, true, w, saved.data) : (sweep_result){0, 0};
    if (done.breakdown < 0 && plainly_accurate(r, rows, peak, mixture, w)) {
        *residual = done.last;
        for (index_t j = 0; j < r.n; j++)
            removed[j] += mixture[j];
        result = check_block(r, saved, parameters.n, rows.count, trial, w);
    } else {
        reflectors ? copy(r, saved) : copy(saved, r);
        result = downdate_in_turn(r, rows, method, trial, residual, w);
        if (result.code != SF_INDEFINITE) {
            sf_status whole =
                check_rows_together(parameters, leading(saved, parameters.n), trial, mixture, w);
            if (whole.code == SF_INDEFINITE || result.code == SF_OK)
                result = status(whole.code, rows.count - 1, whole.column);
        }
    }
    if (result.code != SF_OK)
        copy(r, saved);
    if (result.code == SF_OK && history.peak) {
        memcpy(history.peak, peak, bytes), memcpy(history.removed, removed, bytes);
        *history.depletion = depletion;
    }
    return result;
}

/* R'R <- R'R - W'W, leaving no pivot negative; or R and the history are unchanged. With a
 * right-hand side, the method must be SF_AUTO or SF_ORTHOGONAL, the last pivot may reach zero, and
 * *residual becomes the root of the fall in its square.
 *
 * Several rows can fail midway, and need a `backup` of sf_backup_size numbers. */
static sf_status downdate(triangle r, sf_rows rows, sf_method method, sf_history history,
                          double *residual, void *work, void *backup)
{
    real *w = aligned(work), taken = 0;
    bool reflectors = method == SF_HOUSEHOLDER || (method == SF_AUTO && rows.count > 1);
    sf_status result = success();
    *residual = 0;
    if (rows.count == 0 || r.n == 0) {
        make_pivots_positive(r);
        return result;
    }
    if (method == SF_AUTO)
        method = SF_ORTHOGONAL;
    if (rows.count > 1)
        return downdate_rows(r, rows, method, reflectors, history, residual, w, backup);
    result = downdate_row(r, rows, method, history, &taken, w);
    *residual = taken;
    return result;
}
#endif
