/* A connection to the front end, and the replies that it has left unread.
 *
 * libzmq bounds a queue in messages, not bytes, and drops in silence. So its bound is off and the
 * bytes are counted here: up when a reply is made, down when libzmq lets go of it. A caller that
 * lags is refused large replies, and one that lets the small ones pile up too loses those. */
#ifndef COVEY_NODE_CALLER_H
#define COVEY_NODE_CALLER_H

#include "base/buffer.h"
#include "base/keymap.h"
#include "base/list.h"
#include "node/state.h"

#include <zmq.h>

/* A reply up to this size is never refused. */
#define SMALL_REPLY KIB

struct caller {
    struct keyed keyed; /* by routing id */
    struct list link;
    covey_node *node;
    atomic_uint references;
    atomic_size_t unread;
    atomic_size_t unread_small; /* the part of it that is in small replies */
    size_t uncounted;           /* this and `active` are the front end thread's */
    bool active;
    char id[];
};

/* Where a reply goes: the caller, and the frames that came between its id and the request. */
struct envelope {
    struct caller *caller; /* a reference */
    bool delimited;        /* an empty frame, as REQ sends */
    struct buffer *hops;   /* the frames before that, each after a byte with its size; or NULL */
};

/* Leaves it empty. Any thread. */
void envelope_release(struct envelope *envelope);

/* False while the caller is to be refused replies over SMALL_REPLY. Any thread. */
bool caller_has_room(const struct caller *caller);

/* Makes a message of a reply, and leaves the buffer empty. False when out of memory. Any thread. */
bool caller_wrap(struct caller *caller, struct buffer *reply, zmq_msg_t *message);

/* The rest is for the front end's thread. */

struct callers {
    covey_node *node;
    struct keymap by_id;
    struct list all;
    uint64_t seed;
};

void callers_init(struct callers *callers, covey_node *node);
/* A new reference to the caller with that routing id, or NULL when out of memory. */
struct caller *callers_find(struct callers *callers, covey_bytes id);
/* A ROUTER is not told of disconnections, so a caller is forgotten when it has been idle from one
 * sweep to the next. */
void callers_sweep(struct callers *callers);
void callers_free(struct callers *callers);

/* Sends or drops the message, and releases it and the envelope. */
void envelope_send(struct envelope *envelope, void *router, zmq_msg_t *message);

#endif
