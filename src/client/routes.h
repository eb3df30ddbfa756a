/* Where a request goes first. Every call needs the client's lock, and none blocks.
 *
 * The endpoints in the member list may lead nowhere from here. So no call ever waits for a
 * connection to one of them: it is made in the background, and used once the right node has
 * answered on it. A frozen owner likewise costs one failover, and is then left alone until it
 * answers on a new connection.
 *
 * Private to src/client. */
#ifndef COVEY_CLIENT_ROUTES_H
#define COVEY_CLIENT_ROUTES_H

#include "client/connection.h"

#include <limits.h>

/* Takes the client's lock, starts the client if need be, and reads what has come meanwhile. After a
 * failure the lock is not held. */
covey_status routes_lock(covey_client *client, covey_error *error);
covey_status fail_forked(covey_error *error);

/* Its node has answered on the present connection, and it is not in a backoff. */
static inline bool server_is_ready(const struct server *server) {
    return server->connection && server->connection->is_direct &&
           (!server->backoff || clock_now() >= server->retry_at);
}

/* The key's owner, if that is ready. Otherwise NULL, and it may start connecting. */
struct server *routes_owner(covey_client *client, covey_bytes key);

/* How often a call has tried the server, or RULED_OUT. */
typedef unsigned routes_tries(const void *context, const struct server *server);
#define RULED_OUT UINT_MAX

/* Of the seeds and the ready members, the one with the fewest tries. Among equals, those that have
 * failed come last and the current seed first. NULL if all are ruled out. `tries` may be NULL. */
struct server *routes_choose(const covey_client *client, routes_tries *tries, const void *context);

/* Where a request for the key would go now. */
struct server *routes_target(covey_client *client, covey_bytes key);

#endif
