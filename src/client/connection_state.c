#include "client/connection_state.h"

#include "client/members.h"
#include "client/servers.h"
#include "wire/writer.h"

#include <errno.h>

void connection_close_dial(struct connection *connection) {
    for (size_t i = 0; connection->dial.socket && i < COUNT_OF(connection->descriptors); i++)
        poller_remove(&connection->client->poller, connection->descriptors[i]);
    dial_close(&connection->dial);
}

void connection_wake(struct connection *connection, bool unsent_only) {
    LIST_EACH (at, &connection->exchanges) {
        if (!unsent_only || !exchange_of(at)->is_sent)
            poller_wake(&connection->client->poller, exchange_of(at)->waiter);
    }
}

void connection_mark_retired(struct connection *connection) {
    if (!connection_is_retired(connection))
        connection->server->connection = NULL;
    connection_wake(connection, false);
    poller_wake_all(&connection->client->poller);
}

/* A connection that has worked may have been to a node that has since restarted, so its end alone
 * is no failure of the server. */
void connection_end(struct connection *connection) {
    if (!connection->heard_at && !connection_is_retired(connection))
        server_note_failure(connection->client, connection->server);
    connection_close_dial(connection);
    connection->state = CONNECTION_ENDED;
    connection_mark_retired(connection);
}

bool connection_check_sent(struct connection *connection, bool is_sent) {
    if (!is_sent)
        CONNECTION_FAIL(connection, "cannot be sent to (%s)", zmq_strerror(errno));
    return is_sent;
}

void connection_send_query(struct connection *connection, uint64_t id, const char *operation) {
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
    connection_check_sent(
        connection, !query.failed && dial_send(&connection->dial, buffer_bytes(&query), !is_hello));
    buffer_free(&query);
}

void connection_ask_for_members(struct connection *connection) {
    if (connection->is_direct && members_begin_refresh(connection->client))
        connection_send_query(connection, ID_MEMBERS, "cluster");
}
