/* A connection starts with a hello: a ping that asks for a goodbye. A node that stops in good order
 * then ends it with a frame which says that it has served none of the requests that it has not
 * answered. A node agrees only if the hello has no envelope, and such a message gets no reply
 * through a proxy or from a REP socket. So no call waits for that reply.
 *
 * ZMQ_FD is edge-triggered, and a send can swallow the edge. So whoever sends also reads, and hands
 * the replies to their calls. Every call has an id of its own: a late reply finds no taker.
 *
 * The static functions never free a connection. The others do so last, by release_if_unused. */
#include "client/connection.h"

#include "base/resources.h"
#include "client/members.h"
#include "client/servers.h"
#include "transport/async_lookup.h"
#include "transport/channel.h"
#include "transport/context.h"
#include "transport/socket.h"
#include "wire/reply.h"
#include "wire/request.h"

#include <errno.h>
#include <stdio.h>
#include <stdlib.h>

/* How long a connection that no call waits for has to answer its hello. After a partition, TCP can
 * take minutes to try again. */
#define HELLO_TIMEOUT (2 * SECOND)

static struct exchange *exchange_of(struct list *link) {
    return OWNER_OF(link, struct exchange, link);
}

static void close_dial(struct connection *connection) {
    for (size_t i = 0; connection->dial.socket && i < COUNT_OF(connection->descriptors); i++)
        poller_remove(&connection->client->poller, connection->descriptors[i]);
    dial_close(&connection->dial);
}

static void wake_exchanges(struct connection *connection, bool unsent_only) {
    LIST_EACH (at, &connection->exchanges) {
        if (!unsent_only || !exchange_of(at)->is_sent)
            poller_wake(&connection->client->poller, exchange_of(at)->waiter);
    }
}

static void retire(struct connection *connection) {
    if (!connection_is_retired(connection))
        connection->server->connection = NULL;
    wake_exchanges(connection, false);
    poller_wake_all(&connection->client->poller);
}

static void release_if_unused(struct connection *connection) {
    if (!connection_is_retired(connection) || !list_is_empty(&connection->exchanges))
        return;
    close_dial(connection);
    list_remove(&connection->link);
    free(connection);
}

/* `fault` has been filled in. A connection that has worked may have been to a node that has since
 * restarted, so its end alone is no failure of the server. */
static void end(struct connection *connection) {
    if (!connection->heard_at && !connection_is_retired(connection))
        server_note_failure(connection->client, connection->server);
    close_dial(connection);
    connection->state = CONNECTION_ENDED;
    retire(connection);
}

#define END(connection, ...)                                                                       \
    (error_format(&(connection)->fault, COVEY_UNAVAILABLE, __VA_ARGS__), end(connection))

static bool check_sent(struct connection *connection, bool is_sent) {
    if (!is_sent)
        END(connection, "cannot be sent to (%s)", zmq_strerror(errno));
    return is_sent;
}

static void send_query(struct connection *connection, uint64_t id, const char *operation) {
    bool is_hello = id == ID_HELLO;
    struct buffer query = {0};
    put_array(&query, 2 + is_hello);
    put_uint(&query, id);
    put_text(&query, operation);
    if (is_hello) {
        put_map(&query, 1);
        put_bool_field(&query, "goodbye", true);
    }
    errno = ENOMEM;
    check_sent(connection,
               !query.failed && dial_send(&connection->dial, buffer_bytes(&query), !is_hello));
    buffer_free(&query);
}

static void ask_for_members(struct connection *connection) {
    if (connection->is_direct && members_begin_refresh(connection->client))
        send_query(connection, ID_MEMBERS, "cluster");
}

static void take_hello(struct connection *connection, const struct reply *reply) {
    struct server *server = connection->server;
    covey_bytes node;
    if (!read_name(read_field(reply->result, "node"), &node))
        return;
    /* An address that is private to the cluster may lead elsewhere from here. */
    if (!server->is_seed && !bytes_are(node, server->node)) {
        server_note_failure(connection->client, server);
        END(connection, "is another node than the member list says");
        return;
    }
    snprintf(server->node, sizeof server->node, "%.*s", (int)node.size, (const char *)node.data);
    connection->is_direct = true;
    ask_for_members(connection);
    poller_wake_all(&connection->client->poller);
}

static void take_members(struct connection *connection, const struct reply *reply) {
    covey_client *client = connection->client;
    members_update(client, reply->result);
    /* They are released with the next event that the poller handles. */
    LIST_EACH (at, &client->servers) {
        struct server *server = server_of(at);
        if (server->connection && !server->is_seed && !server->is_listed) {
            retire(server->connection);
            wakeup_signal(client->poller.wakeup);
        }
    }
    poller_wake_all(&client->poller);
}

static void hand_over(struct exchange *exchange, zmq_msg_t *frame) {
    zmq_msg_init(&exchange->reply);
    zmq_msg_move(&exchange->reply, frame);
    exchange->has_reply = true;
    poller_wake(&exchange->connection->client->poller, exchange->waiter);
}

static bool awaits_reply(const struct exchange *exchange) {
    return exchange->is_sent && !exchange->has_reply;
}

/* A node that cannot read a request has no id to put in its reply. Whose it is, is known only if
 * there is a single request. */
static void take_anonymous(struct connection *connection, const struct reply *reply,
                           zmq_msg_t *frame) {
    struct list *first = connection->exchanges.next;
    if (reply->status == COVEY_UNAVAILABLE && reply_is_refusal(reply)) {
        connection->said_goodbye = true;
        connection->client->restart_end = clock_now() + connection->client->timeout;
        END(connection, "has stopped");
    } else if (reply->status != COVEY_OK && reply->status != COVEY_NOT_FOUND &&
               first != &connection->exchanges && first->next == &connection->exchanges &&
               awaits_reply(exchange_of(first))) {
        hand_over(exchange_of(first), frame);
    }
}

static void take_own_frame(struct connection *connection, zmq_msg_t *frame) {
    struct reader reader = {0};
    struct reply reply;
    covey_error cause;
    if (reply_decode(&reader, frame_bytes(frame), &reply, &cause) != COVEY_OK) {
        END(connection, "sent a malformed reply (%s)", cause.message);
    } else if (!reply.has_id) {
        take_anonymous(connection, &reply, frame);
    } else if (reply.id == ID_MEMBERS) {
        take_members(connection, &reply);
    } else if (reply.id == ID_HELLO || reply.id == ID_PING) {
        connection->has_pong = true;
        connection->is_pinged &= reply.id != ID_PING;
        wake_exchanges(connection, true);
        if (reply.id == ID_HELLO)
            take_hello(connection, &reply);
    }
    reader_free(&reader);
}

/* A call's reply is left for the call to decode. */
static void take_frame(struct connection *connection, zmq_msg_t *frame) {
    uint64_t id;
    if (!request_salvage_id(frame_bytes(frame), &id) || id <= LAST_RESERVED_ID) {
        take_own_frame(connection, frame);
        return;
    }
    LIST_EACH (at, &connection->exchanges) {
        if (exchange_of(at)->id == id && awaits_reply(exchange_of(at))) {
            hand_over(exchange_of(at), frame);
            return;
        }
    }
}

static void read_frames(struct connection *connection, micros arrived) {
    zmq_msg_t frame;
    zmq_msg_init(&frame);
    while (connection->dial.socket && dial_receive(&connection->dial, &frame)) {
        connection->state = CONNECTION_UP; /* the monitor's word of it may be still unread */
        connection->heard_at = GREATER(connection->heard_at, arrived);
        connection->client->outage_end = 0;
        take_frame(connection, &frame);
    }
    zmq_msg_close(&frame);
}

static void read_events(struct connection *connection, micros arrived) {
    enum dial_event event;
    while ((event = dial_event(&connection->dial)) == DIAL_UP) {
        connection->state = CONNECTION_UP;
        wake_exchanges(connection, true);
    }
    if (event == DIAL_QUIET)
        return;
    read_frames(connection, arrived); /* what is left may end with a goodbye */
    if (connection->state == CONNECTION_ENDED)
        return;
    const char *fault = channel_plain_fault(event, connection->state == CONNECTION_UP);
    if (fault || list_is_empty(&connection->exchanges)) {
        END(connection, "%s", fault ? fault : "failed the handshake");
        return;
    }
    close_dial(connection);
    connection->state = CONNECTION_REJECTED;
    connection->rejection = event;
    wake_exchanges(connection, false);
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
        END(connection, "cannot be reached (%s)", cause.message);
    } else if (!watch(connection)) {
        END(connection, "cannot be reached (%s)", strerror(errno));
    } else {
        send_query(connection, ID_HELLO, "ping");
        read_frames(connection, clock_now());
        read_events(connection, clock_now());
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
        END(connection, "cannot be reached (%s)",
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
            read_frames(connection, arrived);
        else if (connection->dial.socket && descriptor == connection->descriptors[1])
            read_events(connection, arrived);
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
    retire_if_stuck(server);
    bool is_new = !server->connection;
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
        END(connection, "failed the handshake");
    release_if_unused(connection);
}

static void finish_sending(struct connection *connection) {
    read_frames(connection, clock_now());
    release_if_unused(connection);
}

void exchange_send(struct exchange *exchange, zmq_msg_t *request) {
    struct connection *connection = exchange->connection;
    exchange->is_sent = check_sent(connection, dial_send_frame(&connection->dial, request));
    if (exchange->is_sent)
        ask_for_members(connection);
    finish_sending(connection);
}

void connection_post(struct connection *connection, covey_bytes request) {
    check_sent(connection, dial_send(&connection->dial, request, true));
    finish_sending(connection);
}

void connection_ping(struct connection *connection) {
    if (connection->is_pinged)
        return;
    connection->is_pinged = true;
    send_query(connection, ID_PING, "ping");
    finish_sending(connection);
}

void connection_refresh_members(struct connection *connection) {
    ask_for_members(connection);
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
    end(connection);
}

void connection_retire(struct connection *connection) {
    retire(connection);
    release_if_unused(connection);
}

void connections_retire(covey_client *client, bool all) {
    LIST_EACH (at, &client->connections) {
        struct connection *connection = OWNER_OF(at, struct connection, link);
        if (all || !(connection->server->is_seed || connection->server->is_listed))
            connection_retire(connection);
    }
}
