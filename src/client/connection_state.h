/* A connection's state, and the steps that change it. Every call needs the client's lock, and none
 * frees the connection.
 *
 * Private to src/client. */
#ifndef COVEY_CLIENT_CONNECTION_STATE_H
#define COVEY_CLIENT_CONNECTION_STATE_H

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

static inline struct exchange *exchange_of(struct list *link) {
    return OWNER_OF(link, struct exchange, link);
}

static inline bool connection_is_retired(const struct connection *connection) {
    return connection->server->connection != connection;
}

void connection_wake(struct connection *connection, bool unsent_only);
void connection_close_dial(struct connection *connection);
void connection_mark_retired(struct connection *connection);

/* Closes and retires it. Its `fault` has been filled in. */
void connection_end(struct connection *connection);
#define CONNECTION_FAIL(connection, ...)                                                           \
    (error_format(&(connection)->fault, COVEY_UNAVAILABLE, __VA_ARGS__), connection_end(connection))

/* Returns `is_sent`. If that is false, it ends the connection for the reason in errno. */
bool connection_check_sent(struct connection *connection, bool is_sent);

/* After these two, the caller must read the socket. */
void connection_send_query(struct connection *connection, uint64_t id, const char *operation);
void connection_ask_for_members(struct connection *connection); /* if that is due */

#endif
