/* Threads by POSIX. This file and dispatch.c hold all that depends on the platform. */
#define _POSIX_C_SOURCE 200809L
#include "platform/threads.h"

#include <pthread.h>
#include <sched.h>
#include <signal.h>
#include <stdlib.h>
#include <time.h>

enum {
    SPINS = 4096, /* some microseconds, after which the awaited thread may have lost its core */
    STACK_BYTES = 1 << 21,        /* some systems give a thread too little for a panel */
    PAUSE_NANOSECONDS = 20000000, /* between a waiting caller's looks for an interruption */
};

/* Calls from several threads share the helpers that the setting allows. */
static _Atomic int threads = 1, helpers_at_work;

static void forget_helpers(void)
{
    helpers_at_work = 0;
}

static void watch_forks(void)
{
    pthread_atfork(NULL, NULL, forget_helpers);
}

void sf_set_threads(int count)
{
    static pthread_once_t once = PTHREAD_ONCE_INIT;
    pthread_once(&once, watch_forks);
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
            sched_yield();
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
    pthread_t thread;
} helper;

static void *help(void *argument)
{
    helper *self = argument;
    sf_await(&self->all->size, 1);
    self->all->job(self->all->context, self->rank, (int)self->all->size, self->space);
    return NULL;
}

/* Starts as many as it can. They take no signals, which are the caller's. */
static int start_helpers(helper *helpers, int count, team *all, size_t bytes)
{
    pthread_attr_t options;
    sigset_t every, old;
    int started = 0;
    if (pthread_attr_init(&options) != 0)
        return 0;
    pthread_attr_setstacksize(&options, STACK_BYTES);
    sigfillset(&every);
    pthread_sigmask(SIG_BLOCK, &every, &old);
    for (; started < count; started++) {
        helper *next = helpers + started;
        *next = (helper){.all = all, .rank = started + 1, .space = malloc(bytes)};
        if (!next->space || pthread_create(&next->thread, &options, help, next) != 0) {
            free(next->space);
            break;
        }
    }
    pthread_sigmask(SIG_SETMASK, &old, NULL);
    pthread_attr_destroy(&options);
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
        pthread_join(helpers[k].thread, NULL);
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
    pthread_mutex_t lock;
    pthread_cond_t changed;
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
    pthread_cond_broadcast(&q->changed);
}

static bool should_stop(sf_poller *poller)
{
    worker *self = (worker *)poller;
    queue *q = self->q;
    bool interrupted = self->is_caller && q->poller && q->poller->stop(q->poller);
    pthread_mutex_lock(&q->lock);
    if (interrupted)
        fail(q, -1, (sf_status){SF_INTERRUPTED, 0, 0}), self->is_caller = false;
    bool stop = self->item >= q->end;
    pthread_mutex_unlock(&q->lock);
    return stop;
}

/* Waits for a change. The caller must go on looking for an interruption meanwhile. */
static void pause_worker(worker *self)
{
    queue *q = self->q;
    struct timespec until;
    clock_gettime(CLOCK_REALTIME, &until);
    if ((until.tv_nsec += PAUSE_NANOSECONDS) >= 1000000000)
        until.tv_nsec -= 1000000000, until.tv_sec++;
    if (pthread_cond_timedwait(&q->changed, &q->lock, &until) != 0) {
        pthread_mutex_unlock(&q->lock);
        should_stop(&self->poller);
        pthread_mutex_lock(&q->lock);
    }
}

/* Runs a step without the lock. */
static void take_step(worker *self, sf_step step, void *space)
{
    queue *q = self->q;
    pthread_mutex_unlock(&q->lock);
    sf_status result = step(q->items.context, self->item, space, &self->poller);
    pthread_mutex_lock(&q->lock);
    fail(q, self->item, result);
}

static void work_through(void *context, int rank, int size, void *space)
{
    queue *q = context;
    worker self = {{0, should_stop}, q, 0, rank == 0};
    sf_poller *outer = sf_watch(q->watched ? &self.poller : NULL);
    (void)size;
    pthread_mutex_lock(&q->lock);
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
    pthread_mutex_unlock(&q->lock);
    sf_watch(outer);
}

sf_status sf_for_each(sf_items items, void *space, sf_poller *poller)
{
    queue q = {items,
               poller,
               PTHREAD_MUTEX_INITIALIZER,
               PTHREAD_COND_INITIALIZER,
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
    pthread_mutex_destroy(&q.lock);
    pthread_cond_destroy(&q.changed);
    return q.result;
}
