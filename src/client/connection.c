/* A connection starts with a hello: a ping that asks for a goodbye. A node that stops in good order
 * then ends it with a frame which says that it has served none of the requests that it has not
 * answered. A node agrees only if the hello has no envelope, and such a message gets no reply
 * through a proxy or from a REP socket. So no call waits for that reply.
 *
 * ZMQ_FD is edge-triggered, and a send can swallow the edge. So whoever sends also reads, and hands
 * the replies to their calls. */
#include "client/connection.h"

#include "base/resources.h"
#include "client/receive.h"
#include "client/servers.h"
#include "transport/async_lookup.h"
#include "transport/channel.h"
#include "transport/context.h"
#include "transport/socket.h"

#include <errno.h>
#include <stdio.h>
#include <stdlib.h>

/* How long a connection that no call waits for has to answer its hello. After a partition, TCP can
 * take minutes to try again. */
#define HELLO_TIMEOUT (2 * SECOND)

static void release_if_unused(struct connection *connection) {
    if (!connection_is_retired(connection) || !list_is_empty(&connection->exchanges))
        return;
    connection_close_dial(connection);
    list_remove(&connection->link);
    free(connection);
}

static bool watch(struct connection *connection) {
    void *sockets[] = {connection->dial.socket, connection->dial.monitor};
    for (size_t i = 0; i < COUNT_OF(sockets); i++) {
        connection->descriptors[i] = socket_descriptor(sockets[i]);
        if (!poller_add(&connection->client->poller, connection->descriptors[i]))
            return false;
    }
    return true;
}

static void dial(struct connection *connection, const char *address) {
    covey_client *client = connection->client;
    covey_error cause;
    snprintf(connection->address.text, sizeof connection->address.text, "%s", address);
    connection->state = CONNECTION_DIALING;
    context_lock_descriptors();
    covey_status status =
        dial_open_once(&connection->dial, client->zmq, address, &client->credentials, &cause);
    context_unlock_descriptors();
    if (status != COVEY_OK) {
        CONNECTION_FAIL(connection, "cannot be reached (%s)", cause.message);
    } else if (!watch(connection)) {
        CONNECTION_FAIL(connection, "cannot be reached (%s)", strerror(errno));
    } else {
        connection_send_query(connection, ID_HELLO, "ping");
        receive_frames(connection, clock_now());
        receive_events(connection, clock_now());
    }
}

/* A name is looked up for each new connection. A lookup outlasts the connection that began it, so a
 * silent name server costs one thread, and counts as a silent node. */
static void look_up(struct connection *connection) {
    struct server *server = connection->server;
    covey_names *found = NULL;
    covey_error cause;
    covey_status status = COVEY_OK;
    if (!server->lookup)
        status = async_lookup_start(server->endpoint.text, LOOKUP_BEST,
                                    connection->client->poller.wakeup, &server->lookup, &cause);
    if (status == COVEY_OK)
        status = async_lookup_take(&server->lookup, &found, &cause);
    if (status == COVEY_OK)
        dial(connection, covey_names_at(found, 0));
    else if (status != COVEY_TIMEOUT) /* getaddrinfo blames the name for a lack of descriptors */
        CONNECTION_FAIL(connection, "cannot be reached (%s)",
                        resources_can_open(1) ? cause.message : OUT_OF_DESCRIPTORS);
    covey_names_destroy(found);
}

static void handle_descriptor(void *context, int descriptor, micros arrived) {
    covey_client *client = context;
    LIST_EACH (at, &client->connections) {
        struct connection *connection = OWNER_OF(at, struct connection, link);
        if (connection->state == CONNECTION_LOOKING_UP && !connection_is_retired(connection))
            look_up(connection);
        else if (connection->dial.socket && descriptor == connection->descriptors[0])
            receive_frames(connection, arrived);
        else if (connection->dial.socket && descriptor == connection->descriptors[1])
            receive_events(connection, arrived);
        release_if_unused(connection);
    }
}

covey_status connections_start(covey_client *client, covey_error *error) {
    if (client->zmq)
        return COVEY_OK;
    context_lock_descriptors();
    bool has_poller = poller_open(&client->poller, &client->lock, handle_descriptor, client);
    void *zmq = has_poller ? zmq_ctx_new() : NULL;
    context_unlock_descriptors();
    covey_status status = zmq && zmq_ctx_set(zmq, ZMQ_MAX_SOCKETS, client->most_sockets) == 0
                              ? context_start(zmq, error)
                              : FAIL(error, COVEY_UNAVAILABLE, OUT_OF_DESCRIPTORS " or memory");
    if (status == COVEY_OK) {
        client->zmq = zmq;
        return COVEY_OK;
    }
    context_end(zmq);
    if (has_poller)
        poller_close(&client->poller);
    return FAIL(error, status, "the client cannot start: %s", error ? error->message : "");
}

void connections_stop(covey_client *client) {
    if (!client->zmq)
        return;
    connections_retire(client, true);
    LIST_EACH (at, &client->servers) { /* first, for they would signal the poller */
        async_lookup_abandon(server_of(at)->lookup);
        server_of(at)->lookup = NULL;
    }
    poller_close(&client->poller);
    context_end(client->zmq);
}

static struct connection *open_connection(covey_client *client, struct server *server) {
    struct connection *connection = malloc(sizeof *connection);
    if (!connection)
        return NULL;
    *connection = (struct connection){
        .client = client, .server = server, .descriptors = {-1, -1}, .opened_at = clock_now()};
    list_init(&connection->exchanges);
    list_append(&client->connections, &connection->link);
    server->connection = connection;
    return connection;
}

static void start_connecting(struct connection *connection) {
    struct server *server = connection->server;
    covey_names *found = NULL;
    /* A lookup that ended while nobody waited may be long past. Its address is worth a try, and its
     * failure is not this connection's. */
    if (server->lookup && async_lookup_take(&server->lookup, &found, NULL) == COVEY_OK)
        dial(connection, covey_names_at(found, 0));
    else if (endpoint_has_name(server->endpoint.text))
        look_up(connection);
    else
        dial(connection, server->endpoint.text);
    covey_names_destroy(found);
}

/* True if it has retired the server's connection. */
static bool retire_if_stuck(struct server *server) {
    struct connection *connection = server->connection;
    if (!connection || connection->heard_at || !list_is_empty(&connection->exchanges) ||
        clock_now() < connection->opened_at + HELLO_TIMEOUT)
        return false;
    connection_retire(connection);
    return true;
}

bool exchange_join(covey_client *client, struct server *server, struct exchange *exchange) {
    bool is_new = retire_if_stuck(server) || !server->connection;
    struct connection *connection = is_new ? open_connection(client, server) : server->connection;
    if (!connection)
        return false;
    exchange->connection = connection;
    exchange->is_sent = false;
    list_append(&connection->exchanges, &exchange->link);
    if (is_new)
        start_connecting(connection);
    return true;
}

struct connection *connection_reach(covey_client *client, struct server *server) {
    if (retire_if_stuck(server)) {
        server_note_failure(client, server);
    } else if (!server->connection) {
        struct connection *connection = open_connection(client, server);
        if (connection) {
            start_connecting(connection);
            release_if_unused(connection);
        }
    }
    return server->connection;
}

void exchange_leave(struct exchange *exchange) {
    struct connection *connection = exchange->connection;
    list_remove(&exchange->link);
    exchange->connection = NULL;
    if (connection->state == CONNECTION_REJECTED && list_is_empty(&connection->exchanges))
        CONNECTION_FAIL(connection, "failed the handshake");
    release_if_unused(connection);
}

static void finish_sending(struct connection *connection) {
    receive_frames(connection, clock_now());
    release_if_unused(connection);
}

void exchange_send(struct exchange *exchange, zmq_msg_t *request) {
    struct connection *connection = exchange->connection;
    exchange->is_sent =
        connection_check_sent(connection, dial_send_frame(&connection->dial, request));
    if (exchange->is_sent)
        connection_ask_for_members(connection);
    finish_sending(connection);
}

void connection_post(struct connection *connection, covey_bytes request) {
    connection_check_sent(connection, dial_send(&connection->dial, request, true));
    finish_sending(connection);
}

void connection_ping(struct connection *connection) {
    if (connection->is_pinged)
        return;
    connection->is_pinged = true;
    connection_send_query(connection, ID_PING, "ping");
    finish_sending(connection);
}

void connection_refresh_members(struct connection *connection) {
    connection_ask_for_members(connection);
    finish_sending(connection);
}

void connection_explain(struct connection *connection, micros deadline) {
    covey_client *client = connection->client;
    struct credentials credentials = client->credentials;
    covey_error fault;
    connection->state = CONNECTION_EXPLAINING;
    pthread_mutex_unlock(&client->lock);
    channel_explain_handshake(connection->rejection, client->zmq, connection->address.text,
                              &credentials, deadline, &fault);
    pthread_mutex_lock(&client->lock);
    connection->fault = fault;
    connection_end(connection);
}

void connection_retire(struct connection *connection) {
    connection_mark_retired(connection);
    release_if_unused(connection);
}

void connections_retire(covey_client *client, bool all) {
    LIST_EACH (at, &client->connections) {
        struct connection *connection = OWNER_OF(at, struct connection, link);
        if (all || !(connection->server->is_seed || connection->server->is_listed))
            connection_retire(connection);
    }
}
