/* The client's state. It belongs to the one thread that is using the client.
 *
 * Private to src/client. */
#ifndef COVEY_CLIENT_STATE_H
#define COVEY_CLIENT_STATE_H

#include "client/call_kind.h"
#include "transport/channel.h"
#include "wire/endpoint.h"
#include "wire/reply.h"

#include <covey/client.h>

struct async_lookup;

struct server {
    struct endpoint endpoint;

    /* connection.c */
    covey_names *address; /* the last that was found, if the endpoint has a host name */
    struct async_lookup *lookup;

    /* failover.c, for this round of the call */
    bool ruled_out;
    bool has_replied;  /* `fault` is the node's own reply */
    covey_error fault; /* the status is COVEY_OK if there was none */
};

struct covey_client {
    /* open.c */
    void *zmq;
    micros timeout;
    struct credentials credentials;

    /* connection.c */
    struct channel channel;
    bool has_pong;      /* on this connection */
    micros last_reply;  /* when the channel last received a reply */
    micros restart_end; /* until when a node that has stopped is expected back */
    uint64_t ping_id;
    bool sent; /* the node at the other end may have served the request */
    struct reader reader;
    struct reply reply;

    /* call.c */
    enum call_kind kind;
    uint64_t id;
    struct buffer request;
    micros deadline;
    bool outcome_unknown;

    /* failover.c */
    bool may_be_applied; /* by an attempt of this call that has failed */
    size_t current;

    size_t server_count;
    struct server servers[];
};

static inline bool call_is_write(const covey_client *client) {
    return client->kind == CALL_SET || client->kind == CALL_INVALIDATE;
}

#endif
