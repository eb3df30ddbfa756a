/* Serving requests. A desk is what one thread needs for that; it never blocks. */
#ifndef COVEY_NODE_DISPATCH_H
#define COVEY_NODE_DISPATCH_H

#include "node/outbox.h"
#include "wire/request.h"

struct worker_context {
    covey_node *node;
    struct outbox *outbox;
    struct reader reader;
    struct buffer reply;
    struct deferred_work work;
};

void worker_context_free(struct worker_context *context);

/* Replaces each request with its reply, or takes its envelope to reply later through the outbox.
 * What the requests need from peers and sources is left in `context->turn`, for the caller to
 * finish.
 */
void dispatch_batch(struct worker_context *context, struct message *messages, size_t count);

/* Answers a get that is a hit, and otherwise leaves the letter as it is and returns false. */
bool dispatch_hit(struct worker_context *context, struct message *message);

/* For the files that serve one operation each. A handler writes its reply to `context->reply`, or
 * parks the request, or fails, and then the desk writes the reply. */

struct request_context {
    struct worker_context *context;
    struct envelope *envelope;
    struct request request;
    struct group *group;
    covey_error error;
};

/* What a request that will be answered later needs to remember. */
struct deferred_reply {
    covey_node *node;
    struct outbox *outbox;
    struct envelope envelope;
    uint64_t id;
    atomic_size_t *waiting;
};

/* Takes the errand's envelope. */
void deferred_reply_begin(struct deferred_reply *deferred, struct request_context *served);
/* Sends the reply, or `overloaded` if it could not be written, and ends the ticket. */
void deferred_reply_send(struct deferred_reply *deferred, struct buffer *reply);

/* Gives COVEY_OVERLOADED if the caller is too far behind for a reply of this size. */
covey_status check_room(const struct connection *connection, size_t size, covey_error *error);

/* False, with nothing written, if it is not a hit. */
bool serve_hit(struct request_context *served, covey_bytes key);
covey_status serve_key(struct request_context *served,
                       covey_bytes key); /* a get, with its key read */
covey_status serve_get(struct request_context *served);
covey_status serve_mget(struct request_context *served);
covey_status serve_write_request(struct request_context *served);

#endif
