/* The way back to a peer that has sent a request. Its calls may come from any thread. */
#ifndef COVEY_CLUSTER_REPLY_PATH_H
#define COVEY_CLUSTER_REPLY_PATH_H

#include "base/buffer.h"

struct reply_path {
    bool (*has_room)(struct reply_path *path); /* false while the peer leaves too much unread */
    void (*send)(struct reply_path *path, struct buffer *frame); /* takes the frame */
    void (*release)(struct reply_path *path);
};

#endif
