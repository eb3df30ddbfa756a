/* The connection is closed whenever a request on it is given up, and every request has a new id, so
 * a late reply is never taken for another's.
 *
 * A connection starts by asking for a goodbye: a node that stops in good order then ends it with a
 * frame which says that it has served none of the requests that it has not answered. */
#include "client/connection.h"

#include "transport/async_lookup.h"

/* The node gets a deadline up to this much earlier, so that its timeout reply arrives in time. */
#define MOST_MARGIN (100 * MILLISECOND)

/* A name is looked up for each new connection. A silent name server counts as a silent node. */
covey_status client_dial(covey_client *client, struct server *server, struct channel *channel,
                         micros until, covey_error *fault) {
    if (!channel->dial.socket && endpoint_has_name(server->endpoint.text)) {
        covey_names *found;
        covey_status status = async_lookup_wait(&server->lookup, server->endpoint.text, LOOKUP_BEST,
                                                until, -1, &found, fault);
        if (status != COVEY_OK)
            return FAIL(fault, status, "cannot be reached (%s)", fault->message);
        covey_names_destroy(server->address);
        server->address = found;
    }
    const char *address =
        server->address ? covey_names_at(server->address, 0) : server->endpoint.text;
    return channel_connect(channel, client->zmq, address, &client->credentials, until, -1, fault);
}

static bool is_goodbye(const struct reply *reply) {
    return !reply->has_id && reply->status == COVEY_UNAVAILABLE && reply_is_refusal(reply);
}

void client_expect_restart(covey_client *client) {
    client->restart_end = clock_now() + client->timeout;
}

static covey_status take_goodbye(covey_client *client, covey_error *fault) {
    client->sent = false;
    client_expect_restart(client);
    channel_close(&client->channel);
    return FAIL(fault, COVEY_UNAVAILABLE, "has stopped");
}

covey_status client_receive(covey_client *client, micros until, covey_error *fault) {
    struct reply *reply = &client->reply;
    do {
        covey_bytes frame;
        covey_status status = channel_receive(&client->channel, until, -1, &frame, fault);
        if (status != COVEY_OK)
            return status;
        if (reply_decode(&client->reader, frame, reply, fault) != COVEY_OK)
            return FAIL(fault, COVEY_UNAVAILABLE, "sent a malformed reply (%s)", fault->message);
        if (is_goodbye(reply))
            return take_goodbye(client, fault);
        /* A node that cannot read a request has no id to put in its error reply. */
        if (!reply->has_id && reply->status != COVEY_OK && reply->status != COVEY_NOT_FOUND)
            reply->id = client->id;
        if (reply->id == client->id || reply->id == client->ping_id) {
            client->has_pong |= reply->id == client->ping_id;
            client->last_reply = clock_now();
            return COVEY_OK;
        }
    } while (clock_now() < until);
    return FAIL(fault, COVEY_TIMEOUT, "does not answer");
}

/* A node says goodbye only to a client that has asked with no envelope. Such a message gets no
 * reply through a proxy, or from a REP socket, so nothing waits for that one. */
static covey_status send_ping(covey_client *client, bool asks_goodbye, covey_error *fault) {
    struct buffer ping = {0};
    client->ping_id = GREATER(client->ping_id, client->id) + 1;
    put_array(&ping, 2 + asks_goodbye);
    put_uint(&ping, client->ping_id);
    put_text(&ping, "ping");
    if (asks_goodbye) {
        put_map(&ping, 1);
        put_bool_field(&ping, "goodbye", true);
    }
    covey_status status =
        ping.failed ? FAIL_MEMORY(fault)
                    : channel_send(&client->channel, buffer_bytes(&ping), !asks_goodbye, fault);
    buffer_free(&ping);
    return status;
}

covey_status client_probe(covey_client *client, micros until, covey_error *fault) {
    covey_status status = send_ping(client, false, fault);
    return status == COVEY_OK ? client_receive(client, until, fault) : status;
}

covey_status client_connect(covey_client *client, micros until, covey_error *fault) {
    struct channel *channel = &client->channel;
    client->sent = false;
    if (channel->up && !channel_has_ended(channel))
        return COVEY_OK;
    /* What is left may end with a goodbye. Nothing waits, as the connection has ended. */
    while (channel->up && client_receive(client, until, fault) == COVEY_OK)
        continue;
    channel_close(channel);
    client->has_pong = false;
    covey_status status =
        client_dial(client, &client->servers[client->current], channel, until, fault);
    return status == COVEY_OK ? send_ping(client, true, fault) : status;
}

covey_status client_send(covey_client *client, covey_error *fault) {
    size_t size = client->request.size;
    if (client->kind != CALL_QUERY) {
        micros left = client->deadline - clock_now();
        left = GREATER(left - LESSER(left / 10, MOST_MARGIN), MILLISECOND);
        put_uint_field(&client->request, "timeout_ms", (uint64_t)(left / MILLISECOND));
    }
    covey_status status =
        channel_send(&client->channel, buffer_bytes(&client->request), true, fault);
    client->request.size = size;
    client->sent = status == COVEY_OK;
    return status;
}
