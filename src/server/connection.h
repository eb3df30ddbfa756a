/* A connection to the front end: the replies that it has left unread, and its gets that wait.
 * Private to src/server.
 *
 * libzmq bounds a queue in messages, not bytes, and drops in silence. So its bound is off and the
 * bytes are counted here: up when a reply is made, down when libzmq lets go of it. A connection
 * that lags is refused large replies, and one that lets the small ones pile up too loses those. */
#ifndef COVEY_SERVER_CONNECTION_H
#define COVEY_SERVER_CONNECTION_H

#include "service/get.h"

#include <zmq.h>

/* A reply up to this size is never refused. */
#define SMALL_REPLY KIB

struct connection;

/* Where a reply goes: the connection, and the frames that came between its id and the request. */
struct envelope {
    struct connection *connection; /* a reference */
    bool delimited;                /* an empty frame, as REQ sends */
    struct buffer *hops; /* the frames before that, each after a byte with its size; or NULL */
};

/* These are for any thread. */

/* A copy without the hops, for a sender that has no proxy in between. */
struct envelope envelope_copy_direct(const struct envelope *envelope);
/* Leaves it empty. */
void envelope_release(struct envelope *envelope);

/* Whether the sender, behind any proxies, is a node that has this one as its source. */
bool envelope_is_from_cache(const struct envelope *envelope);

/* Notes that the sender wants connections_say_goodbye. False if it cannot have it. */
bool envelope_ask_goodbye(const struct envelope *envelope);

struct service *connection_service(const struct connection *connection);
struct parked_gets *connection_gets(struct connection *connection);

/* False while the connection is to be refused replies over SMALL_REPLY. */
bool connection_has_room(const struct connection *connection);
/* Gives COVEY_OVERLOADED if the connection is too far behind for a reply of this size. */
covey_status connection_check_room(const struct connection *connection, size_t size,
                                   covey_error *error);

/* Makes a message of a reply, and leaves the buffer empty. False when out of memory, and then the
 * caller calls envelope_drop. */
bool connection_wrap(struct connection *connection, struct buffer *reply, zmq_msg_t *frame);
/* The same without a copy, for a reply that entry_add_head has made. It takes that reference. */
bool connection_wrap_value(struct connection *connection, covey_value *value, void *head,
                           zmq_msg_t *frame);
/* Counts the reply as dropped, and releases the envelope. */
void envelope_drop(struct envelope *envelope);

/* The rest is for the front end's thread. */

/* NULL when out of memory. */
struct connections *connections_new(struct service *service);
void connections_destroy(struct connections *connections); /* takes NULL */

/* A new reference to the connection with that routing id, on which `frame` has come. NULL when out
 * of memory. */
struct connection *connections_find(struct connections *connections, covey_bytes id,
                                    const zmq_msg_t *frame);
/* Whenever the connections have grown by some number, forgets those that have been idle since the
 * time before. */
void connections_sweep(struct connections *connections);
/* Looks for clients that have gone while their gets wait. */
void connections_find_closed(struct connections *connections);
/* Cancels some of those gets. True if more may be left. */
bool connections_cancel_closed(struct connections *connections, struct deferred_work *work);

/* For when every request that was read has had its reply. It tells those who asked that no other
 * request of theirs was served. */
void connections_say_goodbye(struct connections *connections, void *router);

/* Sends or drops the message, and releases it and the envelope. */
void envelope_send(struct envelope *envelope, void *router, zmq_msg_t *frame);

#endif
