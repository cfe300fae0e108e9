/* The thread layer. A call starts its helpers and joins them before it returns, so there is no pool
 * for a fork to break. How work is cut never depends on the number of threads. */
#ifndef SQRTFILT_PLATFORM_THREADS_H
#define SQRTFILT_PLATFORM_THREADS_H
#include "descriptions.h"

#include <stdatomic.h>

enum { SF_MOST_THREADS = 256 };

/* It is 1 until it is set. */
void sf_set_threads(int count);
int sf_get_threads(void);

/* The poller of this thread for the kernels that take none, or NULL; see `abandoned`. sf_watch sets
 * it, and returns the old one. */
sf_poller *sf_watcher(void);
sf_poller *sf_watch(sf_poller *poller);

/* The products that pay for a thread. Starting one costs about an eighth of that. */
#define SF_THREAD_PRODUCTS 8e6

static inline int sf_threads_for(double products)
{
    double threads = products / SF_THREAD_PRODUCTS;
    return threads < 2 ? 1 : threads > SF_MOST_THREADS ? SF_MOST_THREADS : (int)threads;
}

/* Runs job(context, rank, size, space) on up to `most` threads at once, of which the caller has
 * rank 0. Each gets `bytes` of scratch; the caller's is `own`, unless that is NULL. If no helper
 * can be had, it runs nothing and returns false. */
bool sf_run_team(int most, void (*job)(void *, int, int, void *), void *context, void *own,
                 sf_index bytes);

/* Waits until another member of the team has raised the counter to `least`. It spins, so it is for
 * waits of microseconds. */
void sf_await(const _Atomic sf_index *counter, sf_index least);

typedef sf_status (*sf_step)(void *context, sf_index item, void *space, sf_poller *poller);

/* Independent items. `finish`, if not NULL, follows `run` with the same scratch, for one item at a
 * time and in their order. */
typedef struct {
    sf_index count;
    sf_step run, finish;
    void *context;
    double products; /* of them all */
    sf_index bytes;  /* of scratch, for one thread */
} sf_items;

/* Returns the status of the first item that fails. Only the calling thread uses `space` and
 * `poller`, which may be NULL. If that is its watcher too, every item is watched. */
sf_status sf_for_each(sf_items items, void *space, sf_poller *poller);
#endif
