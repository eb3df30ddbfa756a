/* A group's requests to its loaders: from the queue to one endpoint after another, until every key
 * has an answer. All of it runs on the loader thread.
 *
 * Private to src/source. */
#ifndef COVEY_SOURCE_LOADER_REQUESTS_H
#define COVEY_SOURCE_LOADER_REQUESTS_H

#include "source/balancer.h"
#include "source/driver.h"
#include "source/loader_thread.h"

struct loader {
    /* loader.c sets these. */
    struct source *source;
    struct loader_task task;
    struct loader_calls *calls;
    struct balancer *balancer;

    /* loader_requests.c writes these. */
    struct list requests;
    struct list finished; /* loads that `task` is to give back; it is posted when one is added */
};

/* Sends the queue's next batch. False if there is none. */
bool loader_requests_start_next(struct loader *loader);

/* Fails the loads of every request, as stopped, and closes the connections. */
void loader_requests_cancel(struct loader *loader);

#endif
