/* From a message to its handler, and from the handler to the reply. It never blocks. Private to
 * src/server. */
#ifndef COVEY_SERVER_DISPATCH_H
#define COVEY_SERVER_DISPATCH_H

#include "server/request.h"

/* Replaces each request with its reply, or takes its envelope to reply later through the outbox.
 * What the requests need from peers and sources is left in `context->work`, for the caller to
 * finish. */
void dispatch_batch(struct worker_context *context, struct message *messages, size_t count);

/* Answers a get that is a hit, and otherwise leaves the message as it is and returns false. */
bool dispatch_hit(struct worker_context *context, struct message *message);

#endif
