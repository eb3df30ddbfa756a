/* Requests as they come off the ROUTER, and the batches in which they go to workers. Private to
 * src/server. */
#ifndef COVEY_SERVER_MESSAGE_H
#define COVEY_SERVER_MESSAGE_H

#include "server/auth.h"
#include "server/connection.h"

struct message {
    /* Emptied by a worker that takes it to answer later, or that cannot answer at all. */
    struct envelope envelope;
    zmq_msg_t frame; /* the request, and then the reply */
    enum role role;
    bool misframed; /* the request is not one frame after a proper envelope */
};

/* Reads the rest of a message whose first frame, the routing id, is in `id`. False when out of
 * memory; the message is then discarded. */
bool message_receive(struct message *message, void *router, struct connections *connections,
                     struct auth *auth, covey_bytes id);

enum { BATCH_MESSAGES = 384 };

/* Something for the front end to send: a batch that a worker has answered, or one late reply. */
struct batch {
    struct list link;
    struct worker *worker; /* NULL for a late reply */
    /* The front end has served the messages before `first`, and they have left this work. */
    size_t first;
    struct deferred_work work;
    atomic_size_t count; /* atomic so that ThreadSanitizer sees the hand-over through libzmq */
    struct message messages[];
};

#endif
