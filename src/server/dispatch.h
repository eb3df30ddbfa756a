/* From a message to its handler, and from the handler to the reply. It never blocks. Private to
 * src/server. */
#ifndef COVEY_SERVER_DISPATCH_H
#define COVEY_SERVER_DISPATCH_H

#include "server/request.h"

/* Replaces each request with its reply, or takes its envelope to reply later through the outbox.
 * What the requests need from peers and sources is added to `context->work`, which the caller
 * begins and finishes. Returns how many it has served: all, but on the front end only the small
 * requests that come first. */
size_t dispatch_batch(struct worker_context *context, struct message *messages, size_t count);

#endif
