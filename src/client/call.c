/* The client's connection and its failover. There is one channel, to the current endpoint. It is
 * closed whenever a request on it is given up, and every request has a new id, so a late reply is
 * never taken for another's.
 *
 * A slow load and a frozen node look alike until the node is pinged. While another endpoint could
 * be tried, a node has failover_timeout() to finish the handshake, to reply, or to answer a ping.
 * The last endpoint left gets all the time that remains. */
#include "client/call.h"

#include "base/bounds.h"
#include "base/units.h"
#include "transport/async_lookup.h"

#include <errno.h>
#include <stdlib.h>

#define MOST_FAILOVER_TIMEOUT (2 * SECOND)
/* The node gets a deadline up to this much earlier, so that its timeout reply arrives in time. */
#define MOST_MARGIN (100 * MILLISECOND)
/* A write cannot be repeated, so a node that has been quiet for longer is pinged before it. */
#define PING_AFTER_IDLE (100 * MILLISECOND)
#define LARGEST_REQUEST (LIMIT_FRAME - KIB)
#define LARGEST_KEPT_BUFFER MIB

enum { MOST_SOCKETS = 32768 };

struct server {
    const char *endpoint;
    covey_names *address; /* the last that was found, if the endpoint has a host name */
    struct async_lookup *lookup;
    bool ruled_out;    /* for this call */
    covey_error fault; /* in this call; the status is COVEY_OK if there was none */
};

struct covey_client {
    void *zmq;
    char *endpoints; /* cut up into the servers' strings */
    micros timeout;
    struct credentials credentials;
    struct channel channel;
    micros last_reply; /* when the channel last received a reply */
    uint64_t last_id;
    struct reader reader;

    enum call_kind kind;
    uint64_t id;
    struct buffer request;
    micros deadline;
    bool sent; /* to the current server */
    bool outcome_unknown;
    struct reply reply;

    size_t current;
    size_t server_count;
    struct server servers[];
};

static covey_status split_endpoints(covey_client *client, covey_error *error) {
    char *rest = client->endpoints;
    for (size_t i = 0; rest; i++) {
        char *endpoint = strsep(&rest, ",");
        endpoint += strspn(endpoint, " ");
        for (size_t size = strlen(endpoint); size && endpoint[size - 1] == ' '; size--)
            endpoint[size - 1] = '\0';
        client->servers[i].endpoint = endpoint;
        covey_status status = endpoint_check(endpoint, false, error);
        if (status != COVEY_OK)
            return status;
    }
    return COVEY_OK;
}

covey_status covey_client_open(const char *endpoints, covey_client **client, covey_error *error) {
    *client = NULL;
    if (!endpoints)
        return FAIL(error, COVEY_BAD_REQUEST, "no endpoint was given");
    size_t count = 1;
    for (const char *at = endpoints; *at; at++)
        count += *at == ',';
    covey_client *made = calloc(1, sizeof *made + count * sizeof(struct server));
    if (!made)
        return FAIL_MEMORY(error);
    made->server_count = count;
    made->timeout = DEFAULT_TIMEOUT;
    made->endpoints = strdup(endpoints);
    made->zmq = zmq_ctx_new();
    covey_status status = made->endpoints && made->zmq
                              ? split_endpoints(made, error)
                              : FAIL(error, COVEY_OVERLOADED, "out of memory or file descriptors");
    if (status == COVEY_OK)
        *client = made;
    else
        covey_client_close(made);
    return status;
}

void covey_client_close(covey_client *client) {
    if (!client)
        return;
    channel_close(&client->channel);
    while (client->zmq && zmq_ctx_term(client->zmq) != 0 && zmq_errno() == EINTR)
        continue;
    for (size_t i = 0; i < client->server_count; i++) {
        async_lookup_abandon(client->servers[i].lookup);
        covey_names_destroy(client->servers[i].address);
    }
    reader_free(&client->reader);
    buffer_free(&client->request);
    free(client->endpoints);
    free(client);
}

void covey_client_set_timeout(covey_client *client, uint32_t timeout_ms) {
    client->timeout =
        timeout_ms ? LESSER(micros_from_ms(timeout_ms), LIMIT_TIMEOUT) : DEFAULT_TIMEOUT;
}

covey_status covey_client_set_keys(covey_client *client, const char *key_file,
                                   const char *server_key_file, covey_error *error) {
    struct credentials credentials;
    if (!key_file || !server_key_file)
        return FAIL(error, COVEY_BAD_REQUEST, "a client needs both its key and the server key");
    covey_status status = curve_read_pair(key_file, &credentials.own, error);
    if (status == COVEY_OK)
        status = curve_read_public(server_key_file, &credentials.server, error);
    if (status == COVEY_OK) {
        client->credentials = credentials;
        channel_close(&client->channel);
    }
    return status;
}

/* A name is looked up for each new connection. A silent name server counts as a silent node. */
static covey_status connect_to(covey_client *client, struct server *server, struct channel *channel,
                               micros until, covey_error *fault) {
    if (!channel->dial.socket && endpoint_has_name(server->endpoint)) {
        covey_names *found;
        covey_status status = async_lookup_wait(&server->lookup, server->endpoint, LOOKUP_BEST,
                                                until, -1, &found, fault);
        if (status != COVEY_OK)
            return FAIL(fault, status, "cannot be reached (%s)", fault->message);
        covey_names_destroy(server->address);
        server->address = found;
    }
    const char *address = server->address ? covey_names_at(server->address, 0) : server->endpoint;
    return channel_connect(channel, client->zmq, address, &client->credentials, until, -1, fault);
}

covey_status call_connect(covey_client *client, size_t index, struct channel *channel,
                          covey_error *error) {
    zmq_ctx_set(client->zmq, ZMQ_MAX_SOCKETS, MOST_SOCKETS); /* counts until the first is made */
    struct server *server = &client->servers[index % client->server_count];
    covey_status status = connect_to(client, server, channel, clock_now() + client->timeout, error);
    return status == COVEY_OK ? status
                              : FAIL(error, status, "%s %s", server->endpoint, error->message);
}

bool covey_client_outcome_unknown(const covey_client *client) {
    return client->outcome_unknown;
}

struct buffer *call_begin(covey_client *client, enum call_kind kind, const char *operation,
                          size_t arguments) {
    client->kind = kind;
    client->id = ++client->last_id;
    client->outcome_unknown = false;
    buffer_reset(&client->request);
    put_array(&client->request, 2 + arguments + (kind != CALL_QUERY));
    put_uint(&client->request, client->id);
    put_text(&client->request, operation);
    return &client->request;
}

void call_options(covey_client *client, size_t count) {
    put_map(&client->request, count + 1);
}

covey_status call_end(covey_client *client, covey_status status) {
    channel_release(&client->channel);
    if (client->request.capacity > LARGEST_KEPT_BUFFER)
        buffer_free(&client->request);
    return status;
}

covey_status call_fail_malformed(covey_client *client, covey_error *error) {
    client->outcome_unknown = client->kind == CALL_WRITE;
    return FAIL(error, COVEY_UNAVAILABLE, "%s sent a malformed reply",
                client->servers[client->current].endpoint);
}

static size_t servers_left(const covey_client *client) {
    size_t left = 0;
    for (size_t i = 0; i < client->server_count; i++)
        left += !client->servers[i].ruled_out;
    return left;
}

static micros failover_timeout(const covey_client *client) {
    return servers_left(client) > 1 ? LESSER(client->timeout / 3, MOST_FAILOVER_TIMEOUT) : NEVER;
}

/* The moment `wait` from now, or the call's deadline if that is sooner. */
static micros deadline_in(const covey_client *client, micros wait) {
    return LESSER(clock_now() + wait, client->deadline);
}

/* Receives the reply to the call or to the latest ping, passing over any others. */
static covey_status receive(covey_client *client, micros until, covey_error *fault) {
    struct reply *reply = &client->reply;
    do {
        covey_bytes frame;
        covey_status status = channel_receive(&client->channel, until, -1, &frame, fault);
        if (status != COVEY_OK)
            return status;
        if (reply_decode(&client->reader, frame, reply, fault) != COVEY_OK)
            return FAIL(fault, COVEY_UNAVAILABLE, "sent a malformed reply (%s)", fault->message);
        /* A node that cannot read a request has no id to put in its error reply. */
        if (!reply->has_id && reply->status != COVEY_OK && reply->status != COVEY_NOT_FOUND)
            reply->id = client->id;
        if (reply->id == client->id || reply->id == client->last_id) {
            client->last_reply = clock_now();
            return COVEY_OK;
        }
    } while (clock_now() < until);
    return FAIL(fault, COVEY_TIMEOUT, "does not answer");
}

static covey_status probe(covey_client *client, micros until, covey_error *fault) {
    struct buffer ping = {0};
    put_array(&ping, 2);
    put_uint(&ping, ++client->last_id);
    put_text(&ping, "ping");
    covey_status status = ping.failed ? FAIL_MEMORY(fault)
                                      : channel_send(&client->channel, buffer_bytes(&ping), fault);
    buffer_free(&ping);
    return status == COVEY_OK ? receive(client, until, fault) : status;
}

static covey_status ensure_connected(covey_client *client, covey_error *fault) {
    bool was_up = client->channel.up;
    micros until = deadline_in(client, failover_timeout(client));
    covey_status status =
        connect_to(client, &client->servers[client->current], &client->channel, until, fault);
    if (status == COVEY_OK && was_up && client->kind == CALL_WRITE && servers_left(client) > 1 &&
        clock_now() - client->last_reply > PING_AFTER_IDLE)
        return probe(client, until, fault);
    return status;
}

static covey_status send_request(covey_client *client, covey_error *fault) {
    size_t size = client->request.size;
    if (client->kind != CALL_QUERY) {
        micros left = client->deadline - clock_now();
        left = GREATER(left - LESSER(left / 10, MOST_MARGIN), MILLISECOND);
        put_uint_field(&client->request, "timeout_ms", (uint64_t)(left / MILLISECOND));
    }
    covey_status status = channel_send(&client->channel, buffer_bytes(&client->request), fault);
    client->request.size = size;
    client->sent = status == COVEY_OK;
    return status;
}

static covey_status await_reply(covey_client *client, covey_error *fault) {
    /* Giving up early on a write would gain nothing: it cannot go elsewhere. */
    micros half = client->kind == CALL_WRITE ? NEVER : failover_timeout(client) / 2;
    covey_status status;
    do {
        status = receive(client, deadline_in(client, half), fault);
        if (status == COVEY_TIMEOUT && clock_now() < client->deadline)
            status = probe(client, deadline_in(client, half), fault);
    } while (status == COVEY_OK && client->reply.id != client->id);
    return status;
}

/* A node that is stopping answers its pending reads with `unavailable`. Try another node. */
static bool is_unavailable(const struct reply *reply) {
    for (size_t i = 0; i < read_length(reply->result); i++) {
        covey_bytes status;
        if (read_bytes(read_item(read_item(reply->result, i), 0), &status) &&
            bytes_are(status, covey_status_name(COVEY_UNAVAILABLE)))
            return true;
    }
    return reply->status == COVEY_UNAVAILABLE;
}

static int message_size(const struct reply *reply) {
    return (int)LESSER(reply->message.size, sizeof(covey_error));
}

/* Tries the current server. True if `client->reply` is the answer. */
static bool attempt(covey_client *client) {
    struct server *server = &client->servers[client->current];
    const struct reply *reply = &client->reply;
    bool was_up = client->channel.up;
    client->sent = false;
    covey_status status = ensure_connected(client, &server->fault);
    if (status == COVEY_OK)
        status = send_request(client, &server->fault);
    if (status == COVEY_OK)
        status = await_reply(client, &server->fault);
    if (status != COVEY_OK) {
        /* A silent node may be merely slow, and an old connection may have been to a node that has
         * since restarted. Both may be tried again. */
        server->ruled_out = status != COVEY_TIMEOUT && !was_up;
        return false;
    }
    if (client->kind == CALL_WRITE || servers_left(client) == 1 || !is_unavailable(reply))
        return true;
    error_format(&server->fault, COVEY_UNAVAILABLE, "is unavailable%s%.*s",
                 reply->message.size ? ": " : "", message_size(reply),
                 (const char *)reply->message.data);
    server->ruled_out = true;
    return false;
}

static void next_server(covey_client *client) {
    channel_close(&client->channel);
    for (size_t i = 0; i < client->server_count; i++) {
        client->current = (client->current + 1) % client->server_count;
        if (!client->servers[client->current].ruled_out)
            break;
    }
}

static covey_status fail_unanswered(const covey_client *client, covey_error *error) {
    covey_error all = {0};
    bool denied = false;
    for (size_t i = 0; i < client->server_count; i++) {
        const struct server *server = &client->servers[i];
        denied |= server->fault.status == COVEY_DENIED;
        if (server->fault.status != COVEY_OK)
            error_format(&all, COVEY_OK, "%s%s%s %s", all.message, all.message[0] ? "; " : "",
                         server->endpoint, server->fault.message);
    }
    const char *unsent = client->kind == CALL_WRITE ? ", so the write was not sent" : "";
    if (servers_left(client) == 0 && denied)
        return FAIL(error, COVEY_DENIED, "%s", all.message);
    if (servers_left(client) == 0)
        return FAIL(error, COVEY_UNAVAILABLE, "no node can be reached%s: %s", unsent, all.message);
    return FAIL(error, COVEY_TIMEOUT, "no reply within %s%s: %s",
                units_write_duration(client->timeout).text, unsent, all.message);
}

#define UNKNOWN_OUTCOME "the write may or may not have been applied: "

static covey_status reply_status(covey_client *client, covey_error *error) {
    const struct reply *reply = &client->reply;
    if (reply->status == COVEY_NOT_FOUND && client->kind != CALL_GET)
        return call_fail_malformed(client, error);
    if (reply->status == COVEY_OK || reply->status == COVEY_NOT_FOUND)
        return reply->status;
    client->outcome_unknown = client->kind == CALL_WRITE && (reply->status == COVEY_TIMEOUT ||
                                                             reply->status == COVEY_UNAVAILABLE);
    return FAIL(error, reply->status, "%s%.*s", client->outcome_unknown ? UNKNOWN_OUTCOME : "",
                message_size(reply), (const char *)reply->message.data);
}

covey_status call_send(covey_client *client, const msgpack_object **result, covey_error *error) {
    *result = NULL;
    if (client->request.size > LARGEST_REQUEST)
        return FAIL(error, COVEY_TOO_LARGE, "the request has %zu bytes, more than any node takes",
                    client->request.size);
    if (!buffer_reserve(&client->request, sizeof "timeout_ms" + 1 + sizeof(uint64_t)))
        return FAIL_MEMORY(error);
    client->deadline = clock_now() + client->timeout;
    for (size_t i = 0; i < client->server_count; i++) {
        client->servers[i].ruled_out = false;
        client->servers[i].fault.status = COVEY_OK;
    }
    while (!attempt(client)) {
        const struct server *failed = &client->servers[client->current];
        next_server(client);
        client->outcome_unknown = client->kind == CALL_WRITE && client->sent;
        if (client->outcome_unknown)
            return FAIL(error, failed->fault.status, UNKNOWN_OUTCOME "%s %s", failed->endpoint,
                        failed->fault.message);
        if (servers_left(client) == 0 || clock_now() >= client->deadline)
            return fail_unanswered(client, error);
    }
    *result = client->reply.result;
    return reply_status(client, error);
}
