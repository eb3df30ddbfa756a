/* The one thread that talks to all of a node's loaders. */
#ifndef COVEY_SOURCE_LOADER_THREAD_H
#define COVEY_SOURCE_LOADER_THREAD_H

#include "base/list.h"
#include "base/status.h"

struct loader_calls;
struct loader_thread;

/* It takes no thread or descriptor until a source needs it. NULL when out of memory. */
struct loader_thread *loader_thread_new(void *zmq);
/* After the sources that use it, and before the ZeroMQ context. Takes NULL. */
void loader_thread_destroy(struct loader_thread *thread);

/* The rest is for loader.c. */

/* Starts it, unless it runs. For one thread at a time. */
covey_status loader_thread_start(struct loader_thread *thread, covey_error *error);

struct loader_task {
    struct list link; /* starts as an empty list */
    void (*run)(struct loader_task *task, struct loader_calls *calls);
};

/* Has the task run on the thread soon: once, however often it is posted until then. */
void loader_thread_post(struct loader_thread *thread, struct loader_task *task);
/* Waits until the task is neither posted nor running. */
void loader_thread_await(struct loader_thread *thread, const struct loader_task *task);

#endif
