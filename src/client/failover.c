/* A call goes round the endpoints until one answers it. Most calls go round once. A write goes
 * round until its deadline if a node is restarting, or if it is an invalidation that some node may
 * have begun. A set that may have been applied is never sent again.
 *
 * A slow load and a frozen node look alike until the node is pinged. While another endpoint could
 * be tried, a node has failover_timeout() to finish the handshake, to reply, or to answer a ping.
 * The last endpoint left gets all the time that remains. */
#include "client/failover.h"

#include "base/thread.h"
#include "base/units.h"
#include "client/connection.h"

#define MOST_FAILOVER_TIMEOUT (2 * SECOND)
/* A set cannot be repeated, so a node that has been quiet for longer is pinged before a write. */
#define PING_AFTER_IDLE (100 * MILLISECOND)
#define FIRST_PAUSE (5 * MILLISECOND) /* between rounds; it doubles */
#define MOST_PAUSE (100 * MILLISECOND)

static size_t servers_left(const covey_client *client) {
    size_t left = 0;
    for (size_t i = 0; i < client->server_count; i++)
        left += !client->servers[i].ruled_out;
    return left;
}

static bool goes_round_again(const covey_client *client) {
    return call_is_write(client) && (client->may_be_applied || clock_now() < client->restart_end);
}

static micros failover_timeout(const covey_client *client) {
    size_t choices = goes_round_again(client) ? client->server_count : servers_left(client);
    return choices > 1 ? LESSER(client->timeout / 3, MOST_FAILOVER_TIMEOUT) : NEVER;
}

/* The moment `wait` from now, or the call's deadline if that is sooner. */
static micros deadline_in(const covey_client *client, micros wait) {
    return LESSER(clock_now() + wait, client->deadline);
}

static covey_status prepare(covey_client *client, covey_error *fault) {
    micros until = deadline_in(client, failover_timeout(client));
    covey_status status = client_connect(client, until, fault);
    if (status != COVEY_OK || !call_is_write(client))
        return status;
    /* A pong shows that the node has read the request for a goodbye, which came first. */
    bool is_quiet = clock_now() - client->last_reply > PING_AFTER_IDLE;
    if (!client->has_pong || (is_quiet && servers_left(client) > 1))
        return client_probe(client, until, fault);
    return COVEY_OK;
}

static covey_status await_reply(covey_client *client, covey_error *fault) {
    /* Giving up early on a set would gain nothing: it cannot go elsewhere. */
    micros half = client->kind == CALL_SET ? NEVER : failover_timeout(client) / 2;
    covey_status status;
    do {
        status = client_receive(client, deadline_in(client, half), fault);
        if (status == COVEY_TIMEOUT && clock_now() < client->deadline)
            status = client_probe(client, deadline_in(client, half), fault);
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

covey_status fail_as_replied(const struct reply *reply, covey_error *error) {
    return FAIL(error, reply->status, "%.*s", message_size(reply),
                (const char *)reply->message.data);
}

/* These two are true if the reply is the call's answer. */

static bool judge_read(const covey_client *client, struct server *server) {
    const struct reply *reply = &client->reply;
    if (servers_left(client) == 1 || !is_unavailable(reply))
        return true;
    error_format(&server->fault, COVEY_UNAVAILABLE, "is unavailable%s%.*s",
                 reply->message.size ? ": " : "", message_size(reply),
                 (const char *)reply->message.data);
    return false;
}

static bool judge_write(covey_client *client, struct server *server) {
    const struct reply *reply = &client->reply;
    if (reply->status != COVEY_UNAVAILABLE && reply->status != COVEY_TIMEOUT)
        return true;
    server->has_replied = true;
    fail_as_replied(reply, &server->fault);
    if (!reply_is_refusal(reply))
        client->may_be_applied = true;
    else if (starts_with(server->fault.message, NODE_IS_STOPPING))
        client_expect_restart(client);
    return false;
}

/* Tries the current server. True if `client->reply` is the answer. */
static bool attempt(covey_client *client) {
    struct server *server = &client->servers[client->current];
    bool was_up = client->channel.up;
    covey_status status = prepare(client, &server->fault);
    if (status == COVEY_OK)
        status = client_send(client, &server->fault);
    if (status == COVEY_OK)
        status = await_reply(client, &server->fault);
    if (status != COVEY_OK) {
        client->may_be_applied |= call_is_write(client) && client->sent;
        /* A silent node may be merely slow, and an old connection may have been to a node that has
         * since restarted. Both may be tried again. */
        server->ruled_out = status != COVEY_TIMEOUT && !was_up;
        return false;
    }
    if (call_is_write(client) ? judge_write(client, server) : judge_read(client, server))
        return true;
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

static void begin_round(covey_client *client) {
    for (size_t i = 0; i < client->server_count; i++) {
        struct server *server = &client->servers[i];
        server->ruled_out = server->has_replied = false;
        server->fault.status = COVEY_OK;
    }
}

/* False if there is to be no other round. */
static bool pause_for_round(covey_client *client, micros *pause) {
    for (size_t i = 0; i < client->server_count; i++) {
        if (client->servers[i].fault.status == COVEY_DENIED) /* no wait would mend that */
            return false;
    }
    /* A round with no time left would only hide the cause behind a timeout of its own. */
    if (!goes_round_again(client) || clock_now() + 2 * *pause >= client->deadline)
        return false;
    wakeup_wait(-1, clock_now() + *pause);
    *pause = LESSER(2 * *pause, MOST_PAUSE);
    begin_round(client);
    return true;
}

static covey_status fail_at(const struct server *server, covey_error *error) {
    if (server->has_replied)
        return FAIL(error, server->fault.status, "%s", server->fault.message);
    return FAIL(error, server->fault.status, "%s %s", server->endpoint.text, server->fault.message);
}

static covey_status fail_unanswered(const covey_client *client, covey_error *error) {
    covey_error all = {0};
    bool denied = false;
    for (size_t i = 0; i < client->server_count; i++) {
        const struct server *server = &client->servers[i];
        if (server->has_replied)
            return fail_at(server, error);
        denied |= server->fault.status == COVEY_DENIED;
        if (server->fault.status != COVEY_OK)
            error_format(&all, COVEY_OK, "%s%s%s %s", all.message, all.message[0] ? "; " : "",
                         server->endpoint.text, server->fault.message);
    }
    const char *unsent =
        call_is_write(client) && !client->may_be_applied ? ", so the write was not sent" : "";
    if (servers_left(client) == 0 && denied)
        return FAIL(error, COVEY_DENIED, "%s", all.message);
    if (servers_left(client) == 0)
        return FAIL(error, COVEY_UNAVAILABLE, "no node can be reached%s: %s", unsent, all.message);
    return FAIL(error, COVEY_TIMEOUT, "no reply within %s%s: %s",
                units_write_duration(client->timeout).text, unsent, all.message);
}

covey_status failover_run(covey_client *client, covey_error *error) {
    micros pause = FIRST_PAUSE;
    client->may_be_applied = false;
    begin_round(client);
    while (!attempt(client)) {
        const struct server *failed = &client->servers[client->current];
        next_server(client);
        if (client->kind == CALL_SET && client->may_be_applied)
            return fail_at(failed, error);
        if (clock_now() >= client->deadline ||
            (servers_left(client) == 0 && !pause_for_round(client, &pause)))
            return fail_unanswered(client, error);
    }
    return COVEY_OK;
}
