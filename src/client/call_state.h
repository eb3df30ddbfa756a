/* One request, from its frame to its reply. It belongs to the thread that makes the call.
 *
 * Private to src/client. */
#ifndef COVEY_CLIENT_CALL_STATE_H
#define COVEY_CLIENT_CALL_STATE_H

#include "client/connection.h"
#include "client/near.h"

enum call_kind {
    CALL_QUERY,      /* about the node: it has no arguments and no options */
    CALL_GET,        /* a read that can give COVEY_NOT_FOUND */
    CALL_READ,       /* anything else that may be repeated and need not be */
    CALL_SET,        /* a write that must not be applied twice */
    CALL_INVALIDATE, /* one that may be: a delete or a flush */
};

enum call_stage { STAGE_CHOOSE, STAGE_PREPARE, STAGE_AWAIT, STAGE_PAUSE, STAGE_DONE };

struct call {
    covey_client *client;
    enum call_kind kind;
    micros timeout;
    micros deadline;
    struct buffer request; /* all but the options */

    /* For the operation to set: */
    const covey_bytes *key; /* the request goes to its owner, if possible */
    uint64_t ttl_ms;
    bool meta;
    bool keeps; /* the values are for the near cache */

    /* The outcome: */
    covey_status status;
    covey_error error;
    bool is_answered;    /* `reply` is the node's, whatever its status */
    bool may_be_applied; /* by an attempt that has failed */
    struct server *server;
    struct near_request near;
    struct reader reader;
    struct reply reply;

    /* failover.c */
    struct exchange exchange;
    enum call_stage stage;
    micros began; /* this attempt */
    micros until; /* the end of a preparation or a pause */
    micros sent_at;
    micros pinged_at;
    micros pause;
    bool was_up;            /* the connection, when this attempt began */
    struct buffer failures; /* attempts.c */
};

static inline bool call_is_write(const struct call *call) {
    return call->kind == CALL_SET || call->kind == CALL_INVALIDATE;
}

#endif
