/* Requests to loaders, several at a time on each connection. It is used by one thread, and only
 * loader_calls_wait blocks.
 *
 * Private to src/source. */
#ifndef COVEY_SOURCE_LOADER_CALLS_H
#define COVEY_SOURCE_LOADER_CALLS_H

#include "base/keymap.h"
#include "base/list.h"
#include "base/timers.h"
#include "transport/curve.h"
#include "wire/reply.h"

struct loader_calls;

struct loader_call {
    /* The caller's: */
    /* Calls share a connection only if they have the same owner, and with it the same credentials.
     * So one group's backlog or broken connection does not fail another's loads. */
    const void *owner;
    const char *endpoint;
    const struct credentials *credentials;
    micros connect_by;
    micros deadline;
    void (*encode)(struct loader_call *call, uint64_t id, struct buffer *frame);
    /* Runs once, inside loader_calls_wait, with a reply or with an error. The error's message
     * follows the endpoint in a sentence. COVEY_TIMEOUT is for silence, and COVEY_OVERLOADED for
     * this node's lack of memory. */
    void (*end)(struct loader_call *call, const struct reply *reply, const covey_error *error);

    /* loader_calls.c's: */
    struct shared_connection *connection;
    struct list link;
    struct keyed by_id; /* its hash is the id; 0 until it is sent */
    struct timer timer;
    micros sent;
};

/* loader_calls_wait returns when `wakeup` is signalled. NULL when out of descriptors or memory. */
struct loader_calls *loader_calls_new(void *zmq, int wakeup);
/* No call may be under way. Takes NULL. */
void loader_calls_destroy(struct loader_calls *calls);

/* False when out of memory. Nothing is sent before the handshake is done. */
bool loader_call_start(struct loader_calls *calls, struct loader_call *call);
/* Its `end` will not run, and its reply is discarded. */
void loader_call_cancel(struct loader_calls *calls, struct loader_call *call);

/* Closes the owner's connections as soon as they have no calls. */
void loader_calls_disconnect(struct loader_calls *calls, const void *owner);

/* Sends, receives and times out calls. With `may_sleep` it first waits for something to do. */
void loader_calls_wait(struct loader_calls *calls, bool may_sleep);

#endif
