/* Serving requests. A desk is what one thread needs for that; it never blocks. */
#ifndef COVEY_NODE_DESK_H
#define COVEY_NODE_DESK_H

#include "node/outbox.h"
#include "wire/request.h"

struct desk {
    covey_node *node;
    struct outbox *outbox;
    struct reader reader;
    struct buffer reply;
    struct turn turn;
};

void desk_free(struct desk *desk);

/* Replaces each request with its reply, or takes its envelope to reply later through the outbox.
 * What the requests need from peers and sources is left in `desk->turn`, for the caller to finish.
 */
void desk_serve(struct desk *desk, struct letter *letters, size_t count);

/* Answers a get that is a hit, and otherwise leaves the letter as it is and returns false. */
bool desk_serve_hit(struct desk *desk, struct letter *letter);

/* For the files that serve one operation each. A handler writes its reply to `desk->reply`, or
 * parks the request, or fails, and then the desk writes the reply. */

struct errand {
    struct desk *desk;
    struct envelope *envelope;
    struct request request;
    struct group *group;
    covey_error error;
};

/* What a request that will be answered later needs to remember. */
struct ticket {
    covey_node *node;
    struct outbox *outbox;
    struct envelope envelope;
    uint64_t id;
    atomic_size_t *waiting;
};

/* Takes the errand's envelope. */
void ticket_take(struct ticket *ticket, struct errand *errand);
/* Sends the reply, or `overloaded` if it could not be written, and ends the ticket. */
void ticket_reply(struct ticket *ticket, struct buffer *reply);

/* Gives COVEY_OVERLOADED if the caller is too far behind for a reply of this size. */
covey_status check_room(const struct caller *caller, size_t size, covey_error *error);

/* False, with nothing written, if it is not a hit. */
bool serve_hit(struct errand *errand, covey_bytes key);
covey_status serve_key(struct errand *errand, covey_bytes key); /* a get, with its key read */
covey_status serve_get(struct errand *errand);
covey_status serve_mget(struct errand *errand);
covey_status serve_write_request(struct errand *errand);

#endif
