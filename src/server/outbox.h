/* The way from any thread back to the front end. Private to src/server.
 *
 * The front end blocks in a receive on its ROUTER, which is cheaper than polling. To wake it, the
 * outbox sends it an empty message over inproc, under a routing id that no client can guess. */
#ifndef COVEY_SERVER_OUTBOX_H
#define COVEY_SERVER_OUTBOX_H

#include "server/message.h"

/* Only outbox.c touches the fields. */
struct outbox {
    pthread_mutex_t lock;
    pthread_cond_t filled;
    struct list batches;
    atomic_bool has_work; /* batches, or an outbox_wake */
    bool wake_by_message;
    pthread_mutex_t wakeup_lock;
    void *wakeup_socket;
    char wakeup_id[17];
};

void outbox_init(struct outbox *outbox);
/* Binds the ROUTER to an inproc address and connects to it. */
bool outbox_connect(struct outbox *outbox, void *zmq, void *router);
void outbox_free(struct outbox *outbox);

/* These three are for any thread. */
void outbox_put(struct outbox *outbox, struct batch *batch);
/* Wakes the front end with nothing to send. */
void outbox_wake(struct outbox *outbox);
/* Sends a late reply and leaves the buffer empty. It takes the envelope. */
void outbox_reply(struct outbox *outbox, struct envelope *envelope, struct buffer *reply);

/* The rest is for the front end. */
void outbox_take(struct outbox *outbox, struct list *batches);
/* True if there is no work, in which case the next is announced by a message to the ROUTER. */
bool outbox_may_sleep(struct outbox *outbox);
void outbox_woken(struct outbox *outbox);
/* Waits for work without reading the ROUTER. */
void outbox_wait(struct outbox *outbox);

static inline bool outbox_is_wakeup(const struct outbox *outbox, covey_bytes routing_id) {
    return bytes_equal(routing_id, bytes_of(outbox->wakeup_id, sizeof outbox->wakeup_id - 1));
}

#endif
