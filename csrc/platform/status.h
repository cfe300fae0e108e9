/* Statuses, and stopping a long call. */
#ifndef SQRTFILT_PLATFORM_STATUS_H
#define SQRTFILT_PLATFORM_STATUS_H
#include "real.h"

INLINE sf_status status(sf_code code, index_t row, index_t column)
{
    return (sf_status){code, row, column};
}

INLINE sf_status success(void)
{
    return status(SF_OK, 0, 0);
}

/* Counts `work` products, and now and then asks the caller whether to give up. */
INLINE bool interrupted(sf_poller *poller, double work)
{
    enum { PERIOD = 200000000 }; /* products that take a few hundredths of a second */
    if (!poller || likely((poller->work += work) < PERIOD))
        return false;
    poller->work = 0;
    return poller->stop(poller);
}

/* The same, as the status of a step that is otherwise done. */
INLINE sf_status status_after(sf_poller *poller, double work)
{
    return status(interrupted(poller, work) ? SF_INTERRUPTED : SF_OK, 0, 0);
}
#endif
