/* A request while it is being served, and the two ways to reply to it. Private to src/server. */
#ifndef COVEY_SERVER_REQUEST_H
#define COVEY_SERVER_REQUEST_H

#include "server/outbox.h"
#include "wire/request.h"

/* What one thread needs to serve requests. Only that thread touches it, from any file here. */
struct worker_context {
    struct service *service;
    struct outbox *outbox;
    struct reader reader;
    struct buffer reply;
    /* In place of `reply`: a value that has been given the reply's head, and where that starts. */
    covey_value *headed_value;
    void *head;
    struct deferred_work work;
    size_t answered;   /* bytes of this batch's replies to gets, unless sent in place */
    bool is_front_end; /* then anything slow is left in `work`, for a worker */
    bool takes_sets;   /* the front end does, although a set may wait for the cluster's lock */
};

void worker_context_free(struct worker_context *context);

/* A handler does one of three things: it writes its reply to `context->reply`, it defers the reply,
 * or it fails and leaves the reply to dispatch.c. */
struct request_context {
    struct worker_context *context;
    struct envelope *envelope;
    struct request request;
    struct group *group;
    covey_error error;
};

/* The address of a reply that is sent later, from any thread. */
struct deferred_reply {
    struct outbox *outbox;
    struct envelope envelope;
    uint64_t id;
};

/* Takes the request's envelope. */
struct deferred_reply defer_reply(struct request_context *served);
/* Sends the reply, frees the buffer and releases the envelope. */
void deferred_reply_send(struct deferred_reply *deferred, struct buffer *reply);

/* Puts `overloaded` in place of a reply for which memory ran out. */
void replace_failed_reply(struct buffer *reply, const uint64_t *id);

#endif
