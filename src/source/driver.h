/* A source is a queue, and a driver that takes batches from it and has them loaded: runners.c with
 * threads, or loader.c without.
 *
 * Private to src/source. */
#ifndef COVEY_SOURCE_DRIVER_H
#define COVEY_SOURCE_DRIVER_H

#include "source/kind.h"

#include <pthread.h>

struct source {
    /* source.c sets these once. */
    const struct source_kind *kind;
    const struct source_driver *driver;
    const struct source_settings *settings;
    struct source_host host;
    size_t batch;

    /* The driver sets these as it opens. */
    void *state;
    void *shared; /* from the kind's `share` */

    pthread_mutex_t lock; /* over the rest; never held across a kind's call or the host's */
    struct load_queue queue;
    bool stopping; /* set by source.c, which then takes no more loads */
};

struct source_driver {
    /* After a failure, nothing else is called. */
    covey_status (*open)(struct source *source, covey_error *error);
    /* The queue is ready. Loads that the driver has no way to run are failed and moved to `failed`.
     * It is called without the lock, and does not block. */
    void (*wake)(struct source *source, struct list *failed);
    /* Interrupts the running loads, without waiting. It may be called again. */
    void (*stop)(struct source *source);
    /* After `stop`: waits until every load is back, and frees the state. */
    void (*close)(struct source *source);
};

/* Fails the loads that queue_drop has given. */
void driver_fail_dropped(const struct source *source, struct list *loads);

/* Fails the loads because the source is stopping. */
void driver_fail_stopped(struct list *loads);

/* Without the lock, once the source is stopping: fails the loads in its queue, and finishes them.
 */
void driver_fail_queued(struct source *source);

/* Gives the host the loads, if there are any. */
void driver_finish(const struct source *source, struct list *loads);

#endif
