/* Threads, and waking them. */
#ifndef COVEY_BASE_THREAD_H
#define COVEY_BASE_THREAD_H

#include "base/clock.h"

#include <pthread.h>
#include <stdbool.h>

/* Starts a thread that takes no signals: those are the program's. `name` has up to 15 bytes. */
bool thread_start(pthread_t *thread, const char *name, void *(*run)(void *), void *argument);

/* The CPUs that this process may use, by its affinity and its control group's quota. */
unsigned thread_cpu_count(void);

/* A bell is a descriptor that is readable from when it is rung until it is cleared, so a thread
 * can wait for it together with sockets. bell_open gives -1 on failure. */
int bell_open(void);
void bell_close(int bell); /* takes -1 */
void bell_ring(int bell);
void bell_clear(int bell);
/* True if the bell rang before `deadline`. It does not clear the bell. */
bool bell_wait(int bell, micros deadline);

#endif
