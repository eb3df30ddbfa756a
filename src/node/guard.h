/* Who may connect to the front end, and in what role.
 *
 * libzmq asks a ZAP handler about each CURVE handshake, and marks the connection's frames with the
 * key. The role is looked up again for every request, so a key that a reload removes loses its open
 * connections too. czmq's zauth would not do: it ends on SIGTERM, after which libzmq admits
 * everyone, and it aborts on two files with one key. */
#ifndef COVEY_NODE_GUARD_H
#define COVEY_NODE_GUARD_H

#include "node/state.h"

#include <zmq.h>

struct guard;

/* Starts the handler, with the keys of the node's first config. NULL if it cannot. */
struct guard *guard_new(covey_node *node);
/* The handler runs until the node's ZeroMQ context ends, so call this after that. Takes NULL. */
void guard_destroy(struct guard *guard);

/* Makes the socket, which is yet to be bound, a CURVE server that asks the guard. */
bool guard_protect(const struct guard *guard, void *socket);

/* A change of keys comes in two steps, for one thread at a time. Only the first can fail, when out
 * of memory. Both take a NULL guard. */
bool guard_prepare(struct guard *guard, const struct security_config *security);
void guard_commit(struct guard *guard);

/* The role of whoever sent a frame that follows the routing id. With no guard, all are trusted. */
enum role guard_role(struct guard *guard, const zmq_msg_t *frame);

#endif
