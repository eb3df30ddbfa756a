/* The worker pool. A batch goes to a worker as one inproc message, a pointer, and comes back
 * through the outbox. All of these are for the front end's thread, or for when it is not running.
 * Private to src/server. */
#ifndef COVEY_SERVER_WORKERS_H
#define COVEY_SERVER_WORKERS_H

#include "server/dispatch.h"

/* Only workers.c writes the fields. */
struct workers {
    struct worker *all;
    unsigned count;
    unsigned batches;
};

/* Whether it fails or not, workers_stop cleans up. */
bool workers_start(struct workers *workers, unsigned count, void *zmq, struct service *service,
                   struct outbox *outbox);
/* The workers finish the batches that they have. */
void workers_stop(struct workers *workers);
void workers_free(struct workers *workers);

/* False when each has a batch in hand and the next one waiting. */
bool workers_have_room(const struct workers *workers);
void workers_give(struct workers *workers, struct batch *batch);
void workers_take_back(struct workers *workers, const struct batch *batch);

#endif
