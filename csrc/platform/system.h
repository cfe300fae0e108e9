/* What threads.c needs of the operating system: POSIX or Windows. */
#ifndef SQRTFILT_PLATFORM_SYSTEM_H
#define SQRTFILT_PLATFORM_SYSTEM_H

#if defined(_WIN32)
#define WIN32_LEAN_AND_MEAN
#include <process.h>
#include <stdbool.h>
#include <windows.h>

typedef HANDLE system_thread;
typedef unsigned thread_result;
typedef SRWLOCK mutex;
typedef CONDITION_VARIABLE condition;
#define MUTEX_INITIALIZER SRWLOCK_INIT
#define CONDITION_INITIALIZER CONDITION_VARIABLE_INIT
#define mutex_lock AcquireSRWLockExclusive
#define mutex_unlock ReleaseSRWLockExclusive
#define condition_broadcast WakeAllConditionVariable
#define thread_yield SwitchToThread

static inline bool thread_start(system_thread *thread, thread_result (*run)(void *), void *argument,
                                unsigned stack_bytes)
{
    unsigned flags = STACK_SIZE_PARAM_IS_A_RESERVATION;
    *thread = (HANDLE)_beginthreadex(NULL, stack_bytes, run, argument, flags, NULL);
    return *thread != NULL;
}

static inline void thread_join(system_thread thread)
{
    WaitForSingleObject(thread, INFINITE);
    CloseHandle(thread);
}

static inline bool condition_wait(condition *changed, mutex *lock, int milliseconds)
{
    return SleepConditionVariableSRW(changed, lock, (DWORD)milliseconds, 0);
}

static inline void condition_destroy(condition *changed, mutex *lock)
{
    (void)changed, (void)lock;
}

static inline void call_at_fork(void (*before)(void), void (*parent)(void), void (*child)(void))
{
    (void)before, (void)parent, (void)child;
}

#else
#define _POSIX_C_SOURCE 200809L
#include <pthread.h>
#include <sched.h>
#include <signal.h>
#include <stdbool.h>
#include <time.h>

typedef pthread_t system_thread;
typedef void *thread_result;
typedef pthread_mutex_t mutex;
typedef pthread_cond_t condition;
#define MUTEX_INITIALIZER PTHREAD_MUTEX_INITIALIZER
#define CONDITION_INITIALIZER PTHREAD_COND_INITIALIZER
#define mutex_lock pthread_mutex_lock
#define mutex_unlock pthread_mutex_unlock
#define condition_broadcast pthread_cond_broadcast
#define thread_yield sched_yield

/* The new thread takes no signals, which are the caller's. */
static inline bool thread_start(system_thread *thread, thread_result (*run)(void *), void *argument,
                                unsigned stack_bytes)
{
    pthread_attr_t options;
    sigset_t every, old;
    if (pthread_attr_init(&options) != 0)
        return false;
    pthread_attr_setstacksize(&options, stack_bytes);
    sigfillset(&every);
    pthread_sigmask(SIG_BLOCK, &every, &old);
    bool started = pthread_create(thread, &options, run, argument) == 0;
    pthread_sigmask(SIG_SETMASK, &old, NULL);
    pthread_attr_destroy(&options);
    return started;
}

static inline void thread_join(system_thread thread)
{
    pthread_join(thread, NULL);
}

/* Returns false if the time, which is under a second, has run out. */
static inline bool condition_wait(condition *changed, mutex *lock, int milliseconds)
{
    struct timespec until;
    clock_gettime(CLOCK_REALTIME, &until);
    if ((until.tv_nsec += 1000000 * milliseconds) >= 1000000000)
        until.tv_nsec -= 1000000000, until.tv_sec++;
    return pthread_cond_timedwait(changed, lock, &until) == 0;
}

static inline void condition_destroy(condition *changed, mutex *lock)
{
    pthread_mutex_destroy(lock);
    pthread_cond_destroy(changed);
}

static inline void call_at_fork(void (*before)(void), void (*parent)(void), void (*child)(void))
{
    pthread_atfork(before, parent, child);
}
#endif
#endif
