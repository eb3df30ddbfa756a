/* Who may connect to the front end, and in what role.
 *
 * libzmq asks a ZAP handler about each CURVE handshake, and marks the connection's frames with the
 * key. The role is looked up again for every request, so a key that a reload removes loses its open
 * connections too. czmq's zauth would not do: it ends on SIGTERM, after which libzmq admits
 * everyone, and it aborts on two files with one key. */
#ifndef COVEY_SERVER_AUTH_H
#define COVEY_SERVER_AUTH_H

#include "config/config.h"
#include "service/service.h"

#include <zmq.h>

struct auth;

/* Starts the handler, with these keys, which must outlive it. NULL if it cannot. */
struct auth *auth_new(struct service *service, void *zmq, const struct security_config *security);
/* The handler runs until the ZeroMQ context ends, so call this after that. Takes NULL. */
void auth_destroy(struct auth *auth);

/* Makes the socket, which is yet to be bound, a CURVE server that asks the handler. */
bool auth_protect(const struct auth *auth, void *socket);

/* A change of keys comes in two steps, for one thread at a time. Only the first can fail, when out
 * of memory. Both take a NULL `auth`. */
bool auth_prepare(struct auth *auth, const struct security_config *security);
void auth_commit(struct auth *auth);

/* The role of whoever sent a frame that follows the routing id. With a NULL `auth`, all are
 * trusted. */
enum role auth_role(struct auth *auth, const zmq_msg_t *frame);

#endif
