/* How messages reach a peer. src/transport does it with sockets, and the simulator without. */
#ifndef COVEY_MEMBERSHIP_LINK_H
#define COVEY_MEMBERSHIP_LINK_H

#include "base/buffer.h"

/* One attempt at a connection to a peer. The number is never used again. */
typedef uint64_t link_id;

/* Both run under the cluster's lock, so they must only queue their work. */
struct transport {
    /* Takes the frame. The first one sent on a link opens it. */
    void (*send)(void *context, link_id link, const char *endpoint, struct buffer *frame);
    /* Discards what has not been sent. */
    void (*close)(void *context, link_id link);
    void *context;
};

enum link_event {
    LINK_CLOSED,
    LINK_REFUSED, /* nothing listens there, so the peer's process has ended */
    LINK_DENIED,
};

#endif
