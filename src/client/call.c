/* A call's request and its outcome. failover.c gets it answered. */
#include "client/call.h"

#include "client/failover.h"
#include "client/routes.h"
#include "client/servers.h"
#include "transport/async_lookup.h"

#define LARGEST_REQUEST (LIMIT_FRAME - KIB)

enum { USUAL_REQUEST = 256, MOST_SOCKETS_WITH_CHANNELS = 32768 };

struct buffer *call_begin(struct call *call, covey_client *client, enum call_kind kind,
                          const char *operation, const char *group, size_t arguments) {
    *call = (struct call){.client = client, .kind = kind, .timeout = client->timeout};
    call->deadline = clock_now() + call->timeout;
    call->exchange.id = ++client->last_id;
    struct buffer *request = &call->request;
    buffer_reserve(request, USUAL_REQUEST);
    put_array(request, 2 + (group != NULL) + arguments + (kind != CALL_QUERY));
    put_uint(request, call->exchange.id);
    put_text(request, operation);
    if (group)
        put_bin(request, covey_text(group));
    return request;
}

struct buffer *call_begin_on_key(struct call *call, covey_client *client, enum call_kind kind,
                                 const char *operation, const char *group, const covey_bytes *key,
                                 size_t arguments) {
    struct buffer *request = call_begin(call, client, kind, operation, group, 1 + arguments);
    put_bin(request, *key);
    call->key = key;
    return request;
}

void call_free(struct call *call) {
    if (call->exchange.has_reply)
        zmq_msg_close(&call->exchange.reply);
    call->exchange.has_reply = false;
    reader_free(&call->reader);
    buffer_free(&call->request);
    buffer_free(&call->failures);
}

struct endpoint call_endpoint(const struct call *call) {
    pthread_mutex_lock(&call->client->lock);
    struct endpoint endpoint = call->server->endpoint;
    pthread_mutex_unlock(&call->client->lock);
    return endpoint;
}

covey_status call_fail_malformed(struct call *call, covey_error *error) {
    call->may_be_applied = call_is_write(call);
    return FAIL(error, COVEY_UNAVAILABLE, "%s sent a malformed reply", call_endpoint(call).text);
}

static covey_status check_request(struct call *call) {
    if (call->request.size > LARGEST_REQUEST)
        return FAIL(&call->error, COVEY_TOO_LARGE,
                    "the request has %zu bytes, more than any node takes", call->request.size);
    return call->request.failed ? FAIL_MEMORY(&call->error) : COVEY_OK;
}

static covey_status reply_status(struct call *call) {
    const struct reply *reply = &call->reply;
    if (reply->status == COVEY_NOT_FOUND && call->kind != CALL_GET)
        return call_fail_malformed(call, &call->error);
    if (reply->status == COVEY_OK || reply->status == COVEY_NOT_FOUND)
        return reply->status;
    fail_as_replied(reply, &call->error);
    if (reply->status == COVEY_BAD_REQUEST && strstr(call->error.message, "there is no operation"))
        return FAIL(&call->error, COVEY_BAD_REQUEST,
                    "the node is of release 0.1.0, which has no claims or swaps: upgrade it (%s)",
                    call->error.message);
    return reply->status;
}

/* The lock is held. */
static void drive(struct call *calls, size_t count) {
    struct waiter waiter;
    waiter_init(&waiter);
    for (size_t i = 0; i < count; i++)
        calls[i].exchange.waiter = &waiter;
    for (;;) {
        micros next = NEVER;
        for (size_t i = 0; i < count; i++) {
            micros due = failover_advance(&calls[i]);
            next = LESSER(next, due);
        }
        if (next == NEVER)
            break;
        poller_wait(&calls->client->poller, &waiter, next);
    }
    waiter_destroy(&waiter);
}

void calls_run(struct call *calls, size_t count) {
    covey_client *client = calls->client;
    covey_error cause;
    covey_status status = COVEY_OK;
    for (size_t i = 0; i < count && status == COVEY_OK; i++) {
        if ((status = check_request(&calls[i])) != COVEY_OK)
            cause = calls[i].error;
    }
    if (status != COVEY_OK || (status = routes_lock(client, &cause)) != COVEY_OK) {
        for (size_t i = 0; i < count; i++) {
            calls[i].status = status;
            calls[i].error = cause;
        }
        return;
    }
    drive(calls, count);
    pthread_mutex_unlock(&client->lock);
    for (size_t i = 0; i < count; i++) {
        if (calls[i].status == COVEY_OK)
            calls[i].status = reply_status(&calls[i]);
    }
}

covey_status call_run(struct call *call, covey_error *error) {
    calls_run(call, 1);
    if (error && call->status != COVEY_OK && call->status != COVEY_NOT_FOUND)
        *error = call->error;
    return call->status;
}

covey_status call_query(struct call *call, covey_client *client, const char *operation,
                        const msgpack_object **result, covey_error *error) {
    call_free(call);
    call_begin(call, client, CALL_QUERY, operation, NULL, 0);
    covey_status status = call_run(call, error);
    *result = status == COVEY_OK ? call->reply.result : NULL;
    return status;
}

const char *client_endpoint_at(const covey_client *client, size_t index) {
    if (index >= client->seed_count)
        return NULL;
    struct list *at = client->servers.next;
    while (index-- > 0)
        at = at->next;
    return server_of(at)->endpoint.text;
}

void client_expect_restart(covey_client *client) {
    pthread_mutex_lock(&client->lock);
    client->restart_end = clock_now() + client->timeout;
    pthread_mutex_unlock(&client->lock);
}

/* A silent name server counts as a silent node. */
static covey_status connect_channel(covey_client *client, const char *endpoint,
                                    struct channel *channel, covey_error *fault) {
    micros until = clock_now() + client->timeout;
    struct async_lookup *lookup = NULL;
    covey_names *found = NULL;
    covey_status status = COVEY_OK;
    if (endpoint_has_name(endpoint))
        status = async_lookup_wait(&lookup, endpoint, LOOKUP_BEST, until, -1, &found, fault);
    async_lookup_abandon(lookup);
    if (status != COVEY_OK)
        return FAIL(fault, status, "cannot be reached (%s)", fault->message);
    status = channel_connect(channel, client->zmq, found ? covey_names_at(found, 0) : endpoint,
                             &client->credentials, until, -1, fault);
    covey_names_destroy(found);
    return status;
}

covey_status client_connect_channel(covey_client *client, size_t index, struct channel *channel,
                                    covey_error *error) {
    client->most_sockets = MOST_SOCKETS_WITH_CHANNELS; /* counts until the client has started */
    covey_status status = routes_lock(client, error);
    if (status != COVEY_OK)
        return status;
    pthread_mutex_unlock(&client->lock);
    const char *endpoint = client_endpoint_at(client, index % client->seed_count);
    status = connect_channel(client, endpoint, channel, error);
    return status == COVEY_OK ? status : FAIL(error, status, "%s %s", endpoint, error->message);
}
