/* A connection to a server, which all the client's threads share. Every call needs the client's
 * lock, and none blocks but connection_explain.
 *
 * A connection that is retired takes no new request, and lasts while some call still waits on it. A
 * pointer to one is good only until the next call here, unless the caller has joined it.
 *
 * Private to src/client. */
#ifndef COVEY_CLIENT_CONNECTION_H
#define COVEY_CLIENT_CONNECTION_H

#include "client/state.h"
#include "transport/dial.h"

/* The ids of requests that belong to no call. */
enum { ID_IGNORED, ID_HELLO, ID_PING, ID_MEMBERS, LAST_RESERVED_ID = ID_MEMBERS };

enum connection_state {
    CONNECTION_LOOKING_UP,
    CONNECTION_DIALING,
    CONNECTION_UP,
    CONNECTION_REJECTED, /* the handshake has failed, and a call is to find out why */
    CONNECTION_EXPLAINING,
    CONNECTION_ENDED,
};

struct connection {
    struct list link;
    covey_client *client;
    struct server *server;
    struct list exchanges;
    enum connection_state state;
    struct endpoint address; /* with no host name */
    struct dial dial;
    int descriptors[2]; /* of the dial's socket and its monitor */

    micros opened_at;
    micros heard_at; /* 0 if never */
    bool is_direct;  /* a node has answered the hello, so no proxy is in between */
    bool has_pong;
    bool is_pinged;

    bool said_goodbye; /* so what it has left unanswered was not applied */
    enum dial_event rejection;
    covey_error fault; /* why it has ended; this follows the endpoint in a sentence */
};

/* A call's place on a connection. Its waiter is woken by the reply and by any change of state. */
struct exchange {
    uint64_t id;
    struct waiter *waiter;

    struct list link;
    struct connection *connection;
    bool is_sent;
    bool has_reply; /* the call closes `reply` and clears this, also after it has left */
    zmq_msg_t reply;
};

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

static inline bool connection_is_retired(const struct connection *connection) {
    return connection->server->connection != connection;
}

#endif
