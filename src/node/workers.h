/* The worker pool. A batch goes to a worker as one inproc message, a pointer, and comes back
 * through the outbox. All of these are for the front end's thread, or for when it is not running.
 */
#ifndef COVEY_NODE_WORKERS_H
#define COVEY_NODE_WORKERS_H

#include "node/dispatch.h"

struct worker {
    pthread_t thread;
    bool running;
    void *feed; /* the front end's end */
    void *intake;
    unsigned batches; /* handed over and not back yet */
    struct worker_context context;
};

struct workers {
    struct worker *all;
    unsigned count;
    unsigned batches;
};

/* Whether it fails or not, workers_stop cleans up. */
bool workers_start(struct workers *workers, unsigned count, covey_node *node,
                   struct outbox *outbox);
/* The workers finish the batches that they have. */
void workers_stop(struct workers *workers);
void workers_free(struct workers *workers);

/* False when each has a batch in hand and the next one waiting. */
bool workers_have_room(const struct workers *workers);
void workers_give(struct workers *workers, struct batch *batch);
void workers_take_back(struct workers *workers, const struct batch *batch);

#endif
