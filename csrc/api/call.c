/* The checks that the Python layer would make, for a call through sqrtfilt.h. */
#ifndef SQRTFILT_API_CALL_C
#define SQRTFILT_API_CALL_C
#include "../sqrtfilt.h"
#include "../triangle/measure.c"
#include "../triangle/storage.c"
#include "../conditioning/kernels.h"

enum { MOST_ORDER = 100001 }; /* an information array has a column for y */

/* A call in progress. After a failure, each step leaves it as it is. */
typedef struct {
    triangle t, saved;
    real *work;
    index_t room;
    sf_history history;
    sqrtfilt_status failure;
} call;

INLINE bool require(call *c, bool sound, int code, index_t index)
{
    if (!c->failure && !sound)
        c->failure = code + 256 * index /* as SQRTFILT_INDEX reads it */;
    return !c->failure;
}

static call call_begin(const real *packed, index_t n, sf_form form, int options, int allowed,
                       real *work, index_t room)
{
    call c = {.work = work, .room = work ? room : 0};
    require(&c, packed || n == 0, SQRTFILT_BAD_ARGUMENT, 0);
    require(&c, n >= 0 && n <= MOST_ORDER, SQRTFILT_BAD_ARGUMENT, 1);
    require(&c, !(options & ~allowed), SQRTFILT_BAD_ARGUMENT, 2);
    c.t = sf_packed((real *)packed, c.failure ? 0 : n,
                    form == SF_INFORMATION && !(options & SQRTFILT_COLUMNS));
    c.history.accept_loss = options & SQRTFILT_ACCEPT_LOSS;
    return c;
}

/* Asks for `size` numbers of scratch, and if `guarded` for a copy of the triangle after them. */
static bool call_reserve(call *c, index_t size, bool guarded)
{
    index_t all = size + guarded * sf_backup_size(c->t.n);
    if (require(c, all <= c->room, SQRTFILT_NO_ROOM, all) && guarded)
        copy(c->saved = sf_packed(c->work + size, c->t.n, c->t.by_rows), c->t);
    return !c->failure;
}

static double call_abs_sum(call *c)
{
    double sum = c->failure ? 0 : abs_sum(c->t);
    require(c, sum == sum, SQRTFILT_NOT_FINITE, 0);
    return sum;
}

/* Arguments 3 and 4. */
static sf_rows call_rows(call *c, const real *rows, index_t count)
{
    index_t n = c->t.n;
    require(c, count >= 0 && count <= INT64_MAX / (8 * MOST_ORDER), SQRTFILT_BAD_ARGUMENT, 4);
    if (require(c, c->failure || rows || n * count == 0, SQRTFILT_BAD_ARGUMENT, 3))
        require(c, all_finite(rows, n * count), SQRTFILT_NOT_FINITE, 3);
    return (sf_rows){rows, c->failure ? 0 : count, n, 1, NULL, NULL};
}

static void require_weights(call *c, index_t count)
{
    for (index_t j = 0; j < count && !c->failure; j++)
        require(c, !(pivot(c->t, j) < 0), SQRTFILT_BAD_ARGUMENT, 0);
}

static sqrtfilt_status call_end(call *c, sf_status result)
{
    int code = result.code == SF_INDEFINITE   ? SQRTFILT_INDEFINITE
               : result.code == SF_INACCURATE ? SQRTFILT_INACCURATE
               : result.code == SF_SINGULAR   ? SQRTFILT_SINGULAR
                                              : SQRTFILT_OVERFLOW;
    require(c, result.code == SF_OK, code, code == SQRTFILT_OVERFLOW ? 0 : result.column);
    if (c->saved.data && !require(c, !isnan(abs_sum(c->t)), SQRTFILT_OVERFLOW, 0))
        copy(c->t, c->saved);
    return c->failure;
}
#endif
