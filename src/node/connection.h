/* A connection to the front end, and the replies that it has left unread.
 *
 * libzmq bounds a queue in messages, not bytes, and drops in silence. So its bound is off and the
 * bytes are counted here: up when a reply is made, down when libzmq lets go of it. A connection
 * that lags is refused large replies, and one that lets the small ones pile up too loses those. */
#ifndef COVEY_NODE_CONNECTION_H
#define COVEY_NODE_CONNECTION_H

#include "base/buffer.h"
#include "base/keymap.h"
#include "base/list.h"
#include "node/state.h"

#include <zmq.h>

/* A reply up to this size is never refused. */
#define SMALL_REPLY KIB

struct connection {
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

/* Where a reply goes: the connection, and the frames that came between its id and the request. */
struct envelope {
    struct connection *connection; /* a reference */
    bool delimited;                /* an empty frame, as REQ sends */
    struct buffer *hops; /* the frames before that, each after a byte with its size; or NULL */
};

/* Leaves it empty. Any thread. */
void envelope_release(struct envelope *envelope);

/* False while the connection is to be refused replies over SMALL_REPLY. Any thread. */
bool connection_has_room(const struct connection *connection);

/* Makes a message of a reply, and leaves the buffer empty. False when out of memory. Any thread. */
bool connection_wrap(struct connection *connection, struct buffer *reply, zmq_msg_t *frame);

/* The rest is for the front end's thread. */

struct connections {
    covey_node *node;
    struct keymap by_id;
    struct list all;
    uint64_t seed;
};

void connections_init(struct connections *connections, covey_node *node);
/* A new reference to the connection with that routing id, or NULL when out of memory. */
struct connection *connections_find(struct connections *connections, covey_bytes id);
/* A ROUTER is not told of disconnections, so a connection is forgotten when it has been idle from
 * one sweep to the next. */
void connections_sweep(struct connections *connections);
void connections_free(struct connections *connections);

/* Sends or drops the message, and releases it and the envelope. */
void envelope_send(struct envelope *envelope, void *router, zmq_msg_t *frame);

#endif
