/* Threads, and waking them. */
#ifndef COVEY_BASE_THREAD_H
#define COVEY_BASE_THREAD_H

#include "base/clock.h"

#include <pthread.h>
#include <stdbool.h>

/* SQLite's deepest recursion, libcurl with TLS and getaddrinfo each need less than half of this. */
enum { THREAD_SMALL_STACK = 1024 * 1024 };

/* Starts a thread with signals blocked, so that the host program's threads receive them. `name` has
 * up to 15 bytes. */
bool thread_start(pthread_t *thread, const char *name, void *(*run)(void *), void *argument);
/* The same with a stack of THREAD_SMALL_STACK in place of the process's default, for threads that
 * may be many. */
bool thread_start_small(pthread_t *thread, const char *name, void *(*run)(void *), void *argument);

/* For thread_wait, which counts time as clock_now does, but for the machine's sleep. */
void thread_condition_init(pthread_cond_t *condition);
/* pthread_cond_wait until `deadline`. */
void thread_wait(pthread_cond_t *condition, pthread_mutex_t *lock, micros deadline);

/* The CPUs that this process may use, by its affinity and its control group's quota. */
unsigned thread_cpu_count(void);

/* A wakeup is a descriptor that is readable from when it is signalled until it is cleared, so a
 * thread can wait for it together with sockets. wakeup_open gives -1 on failure. */
int wakeup_open(void);
void wakeup_close(int wakeup); /* takes -1 */
void wakeup_signal(int wakeup);
void wakeup_clear(int wakeup);
/* True if it was signalled before `deadline`. It does not clear the wakeup. */
bool wakeup_wait(int wakeup, micros deadline);

#endif
