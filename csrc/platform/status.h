/* Statuses, and stopping a long call. */
#ifndef SQRTFILT_PLATFORM_STATUS_H
#define SQRTFILT_PLATFORM_STATUS_H
#include "real.h"
#include "threads.h"

INLINE sf_status status(sf_code code, index_t row, index_t column)
{
    return (sf_status){code, row, column};
}

INLINE sf_status success(void)
{
    return status(SF_OK, 0, 0);
}

/* Counts `work` products, and now and then asks the caller whether to give up. After a yes, it asks
 * every time. */
INLINE bool interrupted(sf_poller *poller, double work)
{
    enum { PERIOD = 200000000 }; /* products that take a few hundredths of a second */
    if (!poller || likely((poller->work += work) < PERIOD))
        return false;
    if (poller->stop(poller))
        return true;
    poller->work = 0;
    return false;
}

/* Whether a loop should end before this step of about `work` products, because the thread's watcher
 * has given up. What the kernel then leaves means nothing, whatever its status. So a caller sets a
 * watcher only for results that it can throw away. Short steps are counted many at a time. */
INLINE bool abandoned(index_t step, index_t work)
{
    enum { SHORT_STEP = 1 << 16, STEPS = 256, OVERHEAD = 512 };
    if (likely(work < SHORT_STEP && step % STEPS != STEPS - 1))
        return false;
    return interrupted(sf_watcher(),
                       (double)(work < SHORT_STEP ? STEPS * (work + OVERHEAD) : work));
}

/* The work of a pass over a triangle for one row. It is bound by memory, so counts several times.
 */
INLINE index_t sweep_work(index_t n)
{
    return 4 * n * n;
}

/* The same, as the status of a step that is otherwise done. */
INLINE sf_status status_after(sf_poller *poller, double work)
{
    return status(interrupted(poller, work) ? SF_INTERRUPTED : SF_OK, 0, 0);
}
#endif
