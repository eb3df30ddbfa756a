/* Every call has an id of its own, so a late reply finds no taker. */
#include "client/receive.h"

#include "client/members.h"
#include "client/servers.h"
#include "transport/channel.h"
#include "wire/reply.h"
#include "wire/request.h"

#include <stdio.h>

static void take_hello(struct connection *connection, const struct reply *reply) {
    struct server *server = connection->server;
    covey_bytes node;
    if (!read_name(read_field(reply->result, "node"), &node))
        return;
    /* An address that is private to the cluster may lead elsewhere from here. */
    if (!server->is_seed && !bytes_are(node, server->node)) {
        server_note_failure(connection->client, server);
        CONNECTION_FAIL(connection, "is another node than the member list says");
        return;
    }
    snprintf(server->node, sizeof server->node, "%.*s", (int)node.size, (const char *)node.data);
    connection->is_direct = true;
    connection_ask_for_members(connection);
    poller_wake_all(&connection->client->poller);
}

static void take_members(struct connection *connection, const struct reply *reply) {
    covey_client *client = connection->client;
    members_update(client, reply->result);
    /* They are released with the next event that the poller handles. */
    LIST_EACH (at, &client->servers) {
        struct server *server = server_of(at);
        if (server->connection && !server->is_seed && !server->is_listed) {
            connection_mark_retired(server->connection);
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
        CONNECTION_FAIL(connection, "has stopped");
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
        CONNECTION_FAIL(connection, "sent a malformed reply (%s)", cause.message);
    } else if (!reply.has_id) {
        take_anonymous(connection, &reply, frame);
    } else if (reply.id == ID_MEMBERS) {
        take_members(connection, &reply);
    } else if (reply.id == ID_HELLO || reply.id == ID_PING) {
        connection->has_pong = true;
        connection->is_pinged &= reply.id != ID_PING;
        connection_wake(connection, true);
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

void receive_frames(struct connection *connection, micros arrived) {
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

void receive_events(struct connection *connection, micros arrived) {
    enum dial_event event;
    while ((event = dial_event(&connection->dial)) == DIAL_UP) {
        connection->state = CONNECTION_UP;
        connection_wake(connection, true);
    }
    if (event == DIAL_QUIET)
        return;
    receive_frames(connection, arrived); /* what is left may end with a goodbye */
    if (connection->state == CONNECTION_ENDED)
        return;
    const char *fault = channel_plain_fault(event, connection->state == CONNECTION_UP);
    if (fault || list_is_empty(&connection->exchanges)) {
        CONNECTION_FAIL(connection, "%s", fault ? fault : "failed the handshake");
        return;
    }
    connection_close_dial(connection);
    connection->state = CONNECTION_REJECTED;
    connection->rejection = event;
    connection_wake(connection, false);
}
