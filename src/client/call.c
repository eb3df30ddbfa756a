/* A call's request and its outcome. failover.c gets it answered. */
#include "client/call.h"

#include "base/bounds.h"
#include "client/connection.h"
#include "client/failover.h"

#define LARGEST_REQUEST (LIMIT_FRAME - KIB)
#define LARGEST_KEPT_BUFFER MIB

enum { MOST_SOCKETS = 32768 };

const char *call_endpoint_at(const covey_client *client, size_t index) {
    return index < client->server_count ? client->servers[index].endpoint.text : NULL;
}

const char *call_current_endpoint(const covey_client *client) {
    return call_endpoint_at(client, client->current);
}

covey_status call_connect(covey_client *client, size_t index, struct channel *channel,
                          covey_error *error) {
    zmq_ctx_set(client->zmq, ZMQ_MAX_SOCKETS, MOST_SOCKETS); /* counts until the first is made */
    struct server *server = &client->servers[index % client->server_count];
    covey_status status =
        client_dial(client, server, channel, clock_now() + client->timeout, error);
    return status == COVEY_OK ? status
                              : FAIL(error, status, "%s %s", server->endpoint.text, error->message);
}

bool covey_client_outcome_unknown(const covey_client *client) {
    return client->outcome_unknown;
}

struct buffer *call_begin(covey_client *client, enum call_kind kind, const char *operation,
                          size_t arguments) {
    client->kind = kind;
    client->id = GREATER(client->id, client->ping_id) + 1;
    client->outcome_unknown = false;
    buffer_reset(&client->request);
    put_array(&client->request, 2 + arguments + (kind != CALL_QUERY));
    put_uint(&client->request, client->id);
    put_text(&client->request, operation);
    return &client->request;
}

void call_options(covey_client *client, size_t count) {
    put_map(&client->request, count + 1 + call_is_write(client));
    if (call_is_write(client)) /* so that a failure says if it has changed nothing */
        put_bool_field(&client->request, "meta", true);
}

covey_status call_end(covey_client *client, covey_status status) {
    channel_release(&client->channel);
    if (client->request.capacity > LARGEST_KEPT_BUFFER)
        buffer_free(&client->request);
    return status;
}

covey_status call_fail_malformed(covey_client *client, covey_error *error) {
    client->outcome_unknown = call_is_write(client);
    return FAIL(error, COVEY_UNAVAILABLE, "%s sent a malformed reply",
                call_current_endpoint(client));
}

static covey_status reply_status(covey_client *client, covey_error *error) {
    const struct reply *reply = &client->reply;
    if (reply->status == COVEY_NOT_FOUND && client->kind != CALL_GET)
        return call_fail_malformed(client, error);
    if (reply->status == COVEY_OK || reply->status == COVEY_NOT_FOUND)
        return reply->status;
    return fail_as_replied(reply, error);
}

covey_status call_send(covey_client *client, const msgpack_object **result, covey_error *error) {
    *result = NULL;
    if (client->request.size > LARGEST_REQUEST)
        return FAIL(error, COVEY_TOO_LARGE, "the request has %zu bytes, more than any node takes",
                    client->request.size);
    if (!buffer_reserve(&client->request, sizeof "timeout_ms" + 1 + sizeof(uint64_t)))
        return FAIL_MEMORY(error);
    client->deadline = clock_now() + client->timeout;
    covey_status status = failover_run(client, error);
    if (status == COVEY_OK) {
        *result = client->reply.result;
        status = reply_status(client, error);
    }
    if (status == COVEY_OK || !client->may_be_applied)
        return status;
    client->outcome_unknown = true;
    return FAIL(error, status, "the write may or may not have been applied: %s",
                error ? error->message : "");
}

void call_expect_restart(covey_client *client) {
    client_expect_restart(client);
}
