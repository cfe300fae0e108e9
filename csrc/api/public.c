/* The functions of sqrtfilt.h. */
#ifndef SQRTFILT_API_PUBLIC_C
#define SQRTFILT_API_PUBLIC_C
#include "../sqrtfilt.h"
#include "../triangle/cholesky.c"
#include "../triangle/column.c"
#include "../triangle/measure.c"
#include "../triangle/rows.c"
#include "../triangle/solve.c"
#include "../triangle/storage.c"
#include "../update/downdate.c"
#include "../update/update.c"
#include "../permute/permute.c"
#include "../filter/covariance_rank_one.c"
#include "../filter/observe.c"
#include "../multigroup/eliminate.c"
#include "call.c"

/* Both are 0 for an order that every call would refuse. */
static index_t public_work_size(index_t n, index_t rows)
{
    return n < 0 || n > MOST_ORDER ? 0 : sf_work_size(n, rows);
}

static index_t public_backup_size(index_t n)
{
    return n < 0 || n > MOST_ORDER ? 0 : sf_backup_size(n);
}

static sqrtfilt_status public_relayout(real *r, index_t n, int options)
{
    call c = call_begin(r, n, SF_INFORMATION, options, SQRTFILT_COLUMNS, NULL, 0);
    if (!c.failure)
        relayout(r, n, !c.t.by_rows);
    return c.failure;
}

/* Begins a call that reads all of a triangle, and works on a strip of it or on one vector. */
static call begin_whole(const real *r, index_t n, int options, int allowed, bool strip, real *work,
                        index_t room)
{
    call c = call_begin(r, n, SF_INFORMATION, options, allowed, work, room);
    call_abs_sum(&c);
    call_reserve(&c, strip ? sf_strip_size(c.t.n) : sf_work_size(c.t.n, 1), false);
    return c;
}

static sqrtfilt_status public_cholesky(real *a, index_t n, int options, real *work, index_t room)
{
    call c = begin_whole(a, n, options, SQRTFILT_COLUMNS, true, work, room);
    return c.failure ? c.failure : call_end(&c, cholesky(c.t, work));
}

static sqrtfilt_status public_eliminate(real *a, index_t n, int options, index_t count, real *work,
                                        index_t room)
{
    call c = begin_whole(a, n, options, 0, true, work, room);
    require(&c, count >= 0 && count <= n, SQRTFILT_BAD_ARGUMENT, 3);
    return c.failure ? c.failure : call_end(&c, eliminate(c.t, count, work));
}

static sqrtfilt_status public_invert(real *r, index_t n, int options, real *work, index_t room)
{
    call c = begin_whole(r, n, options, SQRTFILT_COLUMNS, true, work, room);
    return c.failure ? c.failure : call_end(&c, invert(c.t, work));
}

static sqrtfilt_status public_solve(const real *r, index_t n, int options, real *b, index_t count,
                                    real *work, index_t room)
{
    int allowed = SQRTFILT_COLUMNS | SQRTFILT_TRANSPOSE;
    call c = begin_whole(r, n, options, allowed, count > 1, work, room);
    call_rows(&c, b, count);
    bool transpose = options & SQRTFILT_TRANSPOSE;
    return c.failure || n == 0 ? c.failure : call_end(&c, solve(c.t, transpose, b, count, work));
}

/* Rotations overflow only if the result does, so near overflow they are tried, and undone. */
static sqrtfilt_status change_rows(real *r, index_t n, int options, const real *data, index_t count,
                                   real *work, index_t room, bool removes)
{
    int allowed = SQRTFILT_COLUMNS | (removes ? SQRTFILT_ACCEPT_LOSS : 0);
    call c = call_begin(r, n, SF_INFORMATION, options, allowed, work, room);
    sf_rows rows = call_rows(&c, data, count);
    bool safe = call_abs_sum(&c) + rows_abs_sum(rows, c.t.n) < SAFE_ABS_SUM;
    bool several = removes && count > 1;
    index_t size = sf_work_size(c.t.n, rows.count);
    if (!call_reserve(&c, size + several * sf_backup_size(c.t.n), !safe))
        return c.failure;
    if (!removes) {
        update(c.t, rows, safe ? SF_AUTO : SF_GIVENS, work);
        return call_end(&c, success());
    }
    double residual;
    sf_method method = safe ? SF_AUTO : SF_ORTHOGONAL;
    return call_end(&c, downdate(c.t, rows, method, c.history, &residual, work, work + size));
}

static sqrtfilt_status public_update(real *r, index_t n, int options, const real *rows,
                                     index_t count, real *work, index_t room)
{
    return change_rows(r, n, options, rows, count, work, room, false);
}

static sqrtfilt_status public_downdate(real *r, index_t n, int options, const real *rows,
                                       index_t count, real *work, index_t room)
{
    return change_rows(r, n, options, rows, count, work, room, true);
}

static sqrtfilt_status observe_row(sf_form form, bool removes, real *s, index_t n, int options,
                                   const real *h, double variance, real *gain, double *new_variance,
                                   real *work, index_t room)
{
    int allowed = SQRTFILT_COLUMNS | (removes ? SQRTFILT_ACCEPT_LOSS : 0);
    call c = call_begin(s, n, form, options, allowed, work, room);
    sf_rows row = call_rows(&c, h, 1);
    require(&c, isfinite(variance), SQRTFILT_NOT_FINITE, 4);
    require(&c, removes ? variance > 0 : variance >= 0, SQRTFILT_BAD_ARGUMENT, 4);
    require_weights(&c, form == SF_UD ? n : 0);
    if (c.failure)
        return c.failure;
    sf_filter f = {form, c.t, NULL};
    bool safe = cannot_overflow(f, row, &variance, removes, trace(c.t, form));
    if (!safe)
        call_abs_sum(&c);
    if (!call_reserve(&c, sf_work_size(n, 1), !safe))
        return c.failure;
    sf_tally tally = {.gain = gain};
    for (index_t j = 0; gain && j < n; j++)
        gain[j] = 0;
    sf_status result = observe(f, row, &variance, removes, SF_AUTO, c.history, &tally, work);
    if (result.code == SF_OK && !safe &&
        !(tally.variance < INFINITY && (!gain || all_finite(gain, n))))
        result.code = SF_OVERFLOW;
    if (call_end(&c, result))
        return c.failure;
    if (form == SF_ROOT)
        make_columns_positive(c.t);
    if (new_variance)
        *new_variance = tally.variance;
    return SQRTFILT_OK;
}

static sqrtfilt_status public_src_update(real *s, index_t n, int options, const real *h, double v,
                                         real *gain, double *new_variance, real *work, index_t room)
{
    return observe_row(SF_ROOT, false, s, n, options, h, v, gain, new_variance, work, room);
}

static sqrtfilt_status public_src_downdate(real *s, index_t n, int options, const real *h, double v,
                                           real *gain, double *new_variance, real *work,
                                           index_t room)
{
    return observe_row(SF_ROOT, true, s, n, options, h, v, gain, new_variance, work, room);
}

static sqrtfilt_status public_ud_update(real *ud, index_t n, int options, const real *h, double v,
                                        real *gain, double *new_variance, real *work, index_t room)
{
    return observe_row(SF_UD, false, ud, n, options, h, v, gain, new_variance, work, room);
}

static sqrtfilt_status public_ud_downdate(real *ud, index_t n, int options, const real *h, double v,
                                          real *gain, double *new_variance, real *work,
                                          index_t room)
{
    return observe_row(SF_UD, true, ud, n, options, h, v, gain, new_variance, work, room);
}

static sqrtfilt_status public_ud_rank_one(real *ud, index_t n, int options, const real *a,
                                          double weight, real *work, index_t room)
{
    call c = call_begin(ud, n, SF_UD, options, SQRTFILT_COLUMNS | SQRTFILT_ACCEPT_LOSS, work, room);
    sf_rows row = call_rows(&c, a, 1);
    require(&c, isfinite(weight), SQRTFILT_NOT_FINITE, 4);
    require_weights(&c, n);
    call_abs_sum(&c);
    if (!call_reserve(&c, sf_work_size(c.t.n, 1), false))
        return c.failure;
    return call_end(&c, rank_one(c.t, row, weight, c.history.accept_loss, work));
}

static sqrtfilt_status reorder(sf_form form, real *r, index_t n, int options, const index_t *order,
                               index_t count, real *work, index_t room)
{
    call c = call_begin(r, n, form, options, SQRTFILT_COLUMNS, work, room);
    require(&c, count >= 0 && count <= n, SQRTFILT_BAD_ARGUMENT, 4);
    require(&c, order || count == 0, SQRTFILT_BAD_ARGUMENT, 3);
    require_weights(&c, form == SF_UD ? count : 0);
    if (!call_reserve(&c, sf_work_size(c.t.n, 1), false))
        return c.failure;
    index_t start = count, end = count;
    vector_clear(work, count);
    for (index_t i = 0; i < count; i++) {
        bool fresh = order[i] >= 0 && order[i] < count && work[order[i]]++ == 0;
        if (!require(&c, fresh, SQRTFILT_BAD_ARGUMENT, 3))
            return c.failure;
        if (order[i] != i)
            start = fewer(start, i), end = i + 1;
    }
    bool safe = can_permute(c.t, form, start, end);
    if (!safe)
        call_abs_sum(&c);
    if (!call_reserve(&c, sf_work_size(n, 1), !safe))
        return c.failure;
    if (form != SF_UD)
        form == SF_ROOT ? make_columns_positive(leading(c.t, count)) : make_pivots_positive(c.t);
    permute(c.t, form, order, count, safe ? SF_AUTO : SF_GIVENS, work);
    return call_end(&c, success());
}

static sqrtfilt_status public_permute(real *r, index_t n, int options, const index_t *order,
                                      index_t count, real *work, index_t room)
{
    return reorder(SF_INFORMATION, r, n, options, order, count, work, room);
}

static sqrtfilt_status public_src_permute(real *s, index_t n, int options, const index_t *order,
                                          index_t count, real *work, index_t room)
{
    return reorder(SF_ROOT, s, n, options, order, count, work, room);
}

static sqrtfilt_status public_ud_permute(real *ud, index_t n, int options, const index_t *order,
                                         index_t count, real *work, index_t room)
{
    return reorder(SF_UD, ud, n, options, order, count, work, room);
}

#if REAL_BYTES == 8
typedef sqrtfilt_f64 public_table;
#else
typedef sqrtfilt_f32 public_table;
#endif

static const public_table PUBLIC = {
    .version = SQRTFILT_API_VERSION,
    .isa = VECTOR_BYTES == 64   ? "avx512"
           : VECTOR_BYTES == 32 ? "avx2"
                                : "baseline",
    .work_size = public_work_size,
    .backup_size = public_backup_size,
    .relayout = public_relayout,
    .cholesky = public_cholesky,
    .eliminate = public_eliminate,
    .update = public_update,
    .downdate = public_downdate,
    .solve = public_solve,
    .invert = public_invert,
    .src_update = public_src_update,
    .src_downdate = public_src_downdate,
    .ud_update = public_ud_update,
    .ud_downdate = public_ud_downdate,
    .ud_rank_one = public_ud_rank_one,
    .permute = public_permute,
    .src_permute = public_src_permute,
    .ud_permute = public_ud_permute,
};
#endif
