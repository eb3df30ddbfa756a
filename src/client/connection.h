/* A connection to a server, which all the client's threads share. Every call needs the client's
 * lock, and none blocks but connection_explain.
 *
 * A connection that is retired takes no new request, and lasts while some call still waits on it. A
 * pointer to one is good only until the next call here, unless the caller has joined it.
 *
 * Private to src/client. */
#ifndef COVEY_CLIENT_CONNECTION_H
#define COVEY_CLIENT_CONNECTION_H

#include "client/connection_state.h"

/* Starts the client's ZeroMQ context and its poller, unless that has been done. */
covey_status connections_start(covey_client *client, covey_error *error);
/* No call may be under way. */
void connections_stop(covey_client *client);

/* Both start connecting if the server has no connection. exchange_join is false when out of
 * memory; any other failure shows as a connection that has ended. */
bool exchange_join(covey_client *client, struct server *server, struct exchange *exchange);
/* For work that nobody waits for. NULL if it has failed at once. */
struct connection *connection_reach(covey_client *client, struct server *server);
void exchange_leave(struct exchange *exchange);

/* The connection must be up. It takes the message, and a failure ends the connection. */
void exchange_send(struct exchange *exchange, zmq_msg_t *request);
/* The same for a request whose id is a reserved one. */
void connection_post(struct connection *connection, covey_bytes request);
void connection_ping(struct connection *connection);
/* Asks a direct connection for the member list, if that is due. */
void connection_refresh_members(struct connection *connection);

/* Ends a rejected connection with the reason. It releases the lock, for a second at most. */
void connection_explain(struct connection *connection, micros deadline);

void connection_retire(struct connection *connection);
/* Retires the connections to members that are no longer listed or, with `all`, every one. */
void connections_retire(covey_client *client, bool all);

#endif
