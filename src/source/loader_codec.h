/* The frames between a node and a loader, apart from any socket.
 *
 * Private to src/source. */
#ifndef COVEY_SOURCE_LOADER_CODEC_H
#define COVEY_SOURCE_LOADER_CODEC_H

#include "cache/load.h"
#include "wire/reply.h"

struct loader_request {
    uint64_t id;
    const char *group;
    covey_load **loads;
    size_t count;
    bool batched; /* an mget; otherwise a get, and `count` is 1 */
};

void loader_encode(struct buffer *frame, const struct loader_request *request, micros timeout);

/* True if a Covey node had no room for this reply, beside the large ones on the same connection. */
bool loader_is_congested(const struct reply *reply);

/* Answers every load of the request from the loader's reply, which may hold anything. Gives
 * COVEY_SOURCE_ERROR, and answers none, if the reply as a whole is malformed. */
covey_status loader_answer(const struct reply *reply, const struct loader_request *request,
                           covey_error *error);

/* The loader's own status and message for one key, in a reply that loader_answer has accepted. */
covey_status loader_status(const struct reply *reply, const struct loader_request *request,
                           size_t index, covey_bytes *message);

#endif
