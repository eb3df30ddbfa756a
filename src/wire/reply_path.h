/* The way back to a peer that has sent a request, or to a client that holds a lease. Its calls may
 * come from any thread. They may run under a lock, so they only queue their work. */
#ifndef COVEY_WIRE_REPLY_PATH_H
#define COVEY_WIRE_REPLY_PATH_H

#include "base/buffer.h"

struct reply_path {
    bool (*has_room)(struct reply_path *path); /* false while the peer leaves too much unread */
    void (*send)(struct reply_path *path, struct buffer *frame); /* takes the frame */
    void (*release)(struct reply_path *path);
};

#endif
