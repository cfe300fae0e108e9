/* The thread layer that platform/threads.h describes. */
#include "platform/system.h" /* first, since it chooses what the system's headers declare */

#include "platform/threads.h"

#include <stdlib.h>

enum {
    SPINS = 4096, /* some microseconds, after which the awaited thread may have lost its core */
    STACK_BYTES = 1 << 21,   /* some systems give a thread too little for a panel */
    PAUSE_MILLISECONDS = 20, /* between a waiting caller's looks for an interruption */
};

/* Calls from several threads share the helpers that the setting allows. */
static _Atomic int threads = 1, helpers_at_work;

/* No fork may come while a helper is being started. When glibc reuses a stack, it frees the last
 * thread's variables some time before it forgets them, and the child would free them again. */
static mutex starting = MUTEX_INITIALIZER;

static void lock_starts(void)
{
    mutex_lock(&starting);
}

static void unlock_starts(void)
{
    mutex_unlock(&starting);
}

static void forget_helpers(void)
{
    helpers_at_work = 0;
    unlock_starts();
}

void sf_set_threads(int count)
{
    static atomic_flag is_watching = ATOMIC_FLAG_INIT;
    if (!atomic_flag_test_and_set(&is_watching))
        call_at_fork(lock_starts, unlock_starts, forget_helpers);
    threads = count;
}

int sf_get_threads(void)
{
    return threads;
}

static _Thread_local sf_poller *watcher;

sf_poller *sf_watcher(void)
{
    return watcher;
}

sf_poller *sf_watch(sf_poller *poller)
{
    sf_poller *old = watcher;
    watcher = poller;
    return old;
}

static int claim_helpers(int wanted)
{
    int busy = helpers_at_work, granted;
    do {
        granted = threads - 1 - busy;
        granted = granted < wanted ? granted : wanted;
    } while (granted > 0 && !atomic_compare_exchange_weak(&helpers_at_work, &busy, busy + granted));
    return granted > 0 ? granted : 0;
}

void sf_await(const _Atomic sf_index *counter, sf_index least)
{
    for (int spins = 0; atomic_load_explicit(counter, memory_order_acquire) < least;)
        if (spins < SPINS)
            spins++;
        else
            thread_yield();
}

typedef struct {
    void (*job)(void *, int, int, void *);
    void *context;
    _Atomic sf_index size; /* 0 until every helper has been started */
} team;

typedef struct {
    team *all;
    int rank;
    void *space;
    system_thread thread;
} helper;

static thread_result help(void *argument)
{
    helper *self = argument;
    sf_await(&self->all->size, 1);
    self->all->job(self->all->context, self->rank, (int)self->all->size, self->space);
    return 0;
}

/* Starts as many as it can. */
static int start_helpers(helper *helpers, int count, team *all, size_t bytes)
{
    int started = 0;
    lock_starts();
    for (; started < count; started++) {
        helper *next = helpers + started;
        *next = (helper){.all = all, .rank = started + 1, .space = malloc(bytes)};
        if (!next->space || !thread_start(&next->thread, help, next, STACK_BYTES)) {
            free(next->space);
            break;
        }
    }
    unlock_starts();
    return started;
}

bool sf_run_team(int most, void (*job)(void *, int, int, void *), void *context, void *own,
                 sf_index bytes)
{
    int claimed = claim_helpers(most - 1), started = 0;
    if (claimed == 0)
        return false;
    team all = {job, context, 0};
    helper helpers[SF_MOST_THREADS];
    void *space = own ? own : malloc((size_t)bytes + 1);
    if (space && (started = start_helpers(helpers, claimed, &all, (size_t)bytes + 1)) > 0) {
        all.size = started + 1;
        job(context, 0, started + 1, space);
    }
    for (int k = 0; k < started; k++)
        thread_join(helpers[k].thread);
    for (int k = 0; k < started; k++)
        free(helpers[k].space);
    if (!own)
        free(space);
    helpers_at_work -= claimed;
    return started > 0;
}

/* The lock guards all that changes. */
typedef struct {
    sf_items items;
    sf_poller *poller;
    mutex lock;
    condition changed;
    sf_index next, finished, running;
    sf_index end; /* the first item that failed, -1 after an interruption, or the count */
    sf_status result;
    bool watched;
} queue;

typedef struct {
    sf_poller poller;
    queue *q;
    sf_index item;
    bool is_caller;
} worker;

static void fail(queue *q, sf_index item, sf_status result)
{
    if (result.code != SF_OK && item < q->end)
        q->end = item, q->result = result;
    condition_broadcast(&q->changed);
}

static bool should_stop(sf_poller *poller)
{
    worker *self = (worker *)poller;
    queue *q = self->q;
    bool interrupted = self->is_caller && q->poller && q->poller->stop(q->poller);
    mutex_lock(&q->lock);
    if (interrupted)
        fail(q, -1, (sf_status){SF_INTERRUPTED, 0, 0}), self->is_caller = false;
    bool stop = self->item >= q->end;
    mutex_unlock(&q->lock);
    return stop;
}

/* Waits for a change. The caller must go on looking for an interruption meanwhile. */
static void pause_worker(worker *self)
{
    queue *q = self->q;
    if (!condition_wait(&q->changed, &q->lock, PAUSE_MILLISECONDS)) {
        mutex_unlock(&q->lock);
        should_stop(&self->poller);
        mutex_lock(&q->lock);
    }
}

/* Runs a step without the lock. */
static void take_step(worker *self, sf_step step, void *space)
{
    queue *q = self->q;
    mutex_unlock(&q->lock);
    sf_status result = step(q->items.context, self->item, space, &self->poller);
    mutex_lock(&q->lock);
    fail(q, self->item, result);
}

static void work_through(void *context, int rank, int size, void *space)
{
    queue *q = context;
    worker self = {{0, should_stop}, q, 0, rank == 0};
    sf_poller *outer = sf_watch(q->watched ? &self.poller : NULL);
    (void)size;
    mutex_lock(&q->lock);
    while ((self.item = q->next) < q->end) {
        q->next++, q->running++;
        take_step(&self, q->items.run, space);
        while (q->items.finish && q->finished < self.item && self.item < q->end)
            pause_worker(&self);
        if (q->items.finish && self.item < q->end)
            take_step(&self, q->items.finish, space);
        q->finished++, q->running--;
    }
    while (rank == 0 && q->running > 0)
        pause_worker(&self);
    mutex_unlock(&q->lock);
    sf_watch(outer);
}

sf_status sf_for_each(sf_items items, void *space, sf_poller *poller)
{
    queue q = {items,
               poller,
               MUTEX_INITIALIZER,
               CONDITION_INITIALIZER,
               .end = items.count,
               .watched = poller && poller == watcher};
    int most = sf_threads_for(items.products);
    most = most < items.count ? most : (int)items.count;
    if (!sf_run_team(most, work_through, &q, space, items.bytes))
        for (sf_index item = 0; item < items.count && q.result.code == SF_OK; item++) {
            q.result = items.run(items.context, item, space, poller);
            if (items.finish && q.result.code == SF_OK)
                q.result = items.finish(items.context, item, space, poller);
        }
    condition_destroy(&q.changed, &q.lock);
    return q.result;
}
