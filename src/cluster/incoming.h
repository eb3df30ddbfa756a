/* A peer's request that is being served. None of this needs the lock. Private to src/cluster. */
#ifndef COVEY_CLUSTER_INCOMING_H
#define COVEY_CLUSTER_INCOMING_H

#include "cache/work.h"
#include "cluster/components.h"
#include "wire/peer.h"
#include "wire/reply_path.h"

/* Its handler owns `path`, and is called without the lock. */
struct incoming_call {
    struct cluster *cluster;
    struct deferred_work *work;
    const struct peer_request *request;
    struct reply_path *path;
};

/* These send the one reply and release the path. */
void incoming_reply(const struct incoming_call *incoming, struct buffer *frame);
void incoming_reply_flag(const struct incoming_call *incoming, const char *name, bool value);
void incoming_refuse(const struct incoming_call *incoming, covey_status status,
                     const char *message);

/* The group that the request names, or NULL. */
struct group *incoming_group(const struct incoming_call *incoming);
/* The same, but the group may be closed. */
struct group *incoming_any_group(const struct incoming_call *incoming);
/* The request's keys, in an array to free(). If it returns false, it has refused the request. */
bool incoming_keys(const struct incoming_call *incoming, covey_bytes **keys, size_t *count);

#endif
