/* A call goes round the servers until one answers it. Most calls go round once. A write goes round
 * until its deadline if a node is restarting, or if it is an invalidation that some node may have
 * begun. A set that may have been applied is never sent again.
 *
 * A slow load and a frozen node look alike until the node is pinged. While another server could be
 * tried, a node has failover_timeout() to finish the handshake, to reply, or to answer a ping. The
 * last one left gets all the time that remains.
 *
 * No stage blocks, so one thread can drive the parts of a split call side by side. Each returns
 * when it must be run again. */
#include "client/failover.h"

#include "client/attempts.h"
#include "client/leases.h"
#include "client/servers.h"

#define AT_ONCE ((micros)0)

#define MOST_FAILOVER_TIMEOUT (2 * SECOND)
/* A set cannot be repeated, so a node that has been quiet for longer is pinged before a write. */
#define PING_AFTER_IDLE (100 * MILLISECOND)
#define FIRST_PAUSE (5 * MILLISECOND) /* between rounds; it doubles */
#define MOST_PAUSE (100 * MILLISECOND)
/* The node gets a deadline up to this much earlier, so that its timeout reply arrives in time. */
#define MOST_MARGIN (100 * MILLISECOND)
/* A larger frame is copied or decoded without the lock. */
#define LARGEST_SMALL_FRAME (16 * KIB)

static bool goes_round_again(const struct call *call) {
    return call_is_write(call) && (call->may_be_applied || clock_now() < call->client->restart_end);
}

static micros patience(const struct call *call) {
    return LESSER(call->timeout / 3, MOST_FAILOVER_TIMEOUT);
}

static micros failover_timeout(const struct call *call) {
    bool has_choice =
        attempts_have_other(call) || (goes_round_again(call) && call->client->seed_count > 1);
    return has_choice ? patience(call) : NEVER;
}

static micros finish(struct call *call, covey_status status) {
    call->status = status;
    call->stage = STAGE_DONE;
    return NEVER;
}

static micros enter(struct call *call, enum call_stage stage) {
    call->stage = stage;
    return AT_ONCE;
}

static void leave(struct call *call) {
    if (call->exchange.has_reply)
        zmq_msg_close(&call->exchange.reply);
    call->exchange.has_reply = false;
    exchange_leave(&call->exchange);
}

/* False if there is no time for it. A round with none left would only hide the cause behind a
 * timeout of its own. */
static bool begin_pause(struct call *call) {
    call->pause = call->pause ? LESSER(2 * call->pause, MOST_PAUSE) : FIRST_PAUSE;
    call->until = clock_now() + call->pause;
    return call->until + call->pause < call->deadline;
}

static micros end_pause(struct call *call) {
    if (clock_now() < call->until)
        return call->until;
    attempts_begin_round(call);
    return enter(call, STAGE_CHOOSE);
}

static micros fail_attempt(struct call *call, struct failure *failure) {
    leave(call);
    failure->server = call->server;
    if (call->kind == CALL_SET && call->may_be_applied)
        return finish(call, attempts_fail_at(call, failure));
    if (!attempts_add(call, failure))
        return finish(call, FAIL_MEMORY(&call->error));
    if (clock_now() >= call->deadline)
        return finish(call, attempts_fail_unanswered(call));
    return enter(call, STAGE_CHOOSE);
}

/* An old connection may have been to a node that has since restarted, which is worth another try.
 */
static micros fail_ended(struct call *call) {
    const struct connection *connection = call->exchange.connection;
    call->may_be_applied |=
        call_is_write(call) && call->exchange.is_sent && !connection->said_goodbye;
    server_note_failure(call->client, call->server);
    return fail_attempt(call,
                        &(struct failure){.ruled_out = !call->was_up, .fault = connection->fault});
}

/* A silent node may be merely slow, and may be tried again. Its connection stays if the call had
 * too little time to judge it, or if other calls have been answered on it. */
static micros fail_silent(struct call *call) {
    struct connection *connection = call->exchange.connection;
    struct failure failure = {.fault = {COVEY_TIMEOUT, "does not answer"}};
    if (connection->state == CONNECTION_LOOKING_UP)
        error_format(&failure.fault, COVEY_TIMEOUT,
                     "cannot be reached (the name server does not answer)");
    call->may_be_applied |= call_is_write(call) && call->exchange.is_sent;
    if (!connection_is_retired(connection) &&
        clock_now() - GREATER(call->began, connection->heard_at) >= patience(call) / 2) {
        server_note_failure(call->client, call->server);
        connection_retire(connection);
    }
    return fail_attempt(call, &failure);
}

static micros choose(struct call *call) {
    struct server *server = attempts_choose(call);
    if (!server) {
        /* No wait would mend a denial. */
        bool pauses = goes_round_again(call) && !attempts_were_denied(call) && begin_pause(call);
        return pauses ? enter(call, STAGE_PAUSE) : finish(call, attempts_fail_unanswered(call));
    }
    if (!exchange_join(call->client, server, &call->exchange))
        return finish(call, FAIL_MEMORY(&call->error));
    call->server = server;
    call->was_up = call->exchange.connection->state == CONNECTION_UP;
    call->began = clock_now();
    call->until = LESSER(call->began + failover_timeout(call), call->deadline);
    return enter(call, STAGE_PREPARE);
}

static void put_options(struct call *call) {
    struct buffer *request = &call->request;
    micros left = call->deadline - call->sent_at;
    left = GREATER(left - LESSER(left / 10, MOST_MARGIN), MILLISECOND);
    bool meta = call->meta || call_is_write(call); /* a failure says if it has changed nothing */
    put_map(request, 1U + meta + !!call->ttl_ms + !!call->near.number);
    if (meta)
        put_bool_field(request, "meta", true);
    if (call->ttl_ms)
        put_uint_field(request, "ttl_ms", call->ttl_ms);
    if (call->near.number)
        put_uint_field(request, "lease", call->near.number);
    put_uint_field(request, "timeout_ms", (uint64_t)(left / MILLISECOND));
}

/* The options differ from one attempt to the next, so they are taken off again. */
static bool make_frame(struct call *call, zmq_msg_t *frame) {
    struct buffer *request = &call->request;
    size_t size = request->size;
    if (size > LARGEST_SMALL_FRAME)
        pthread_mutex_unlock(&call->client->lock);
    if (call->kind != CALL_QUERY)
        put_options(call);
    bool is_made = !request->failed && zmq_msg_init_size(frame, request->size) == 0;
    if (is_made)
        bytes_copy(zmq_msg_data(frame), buffer_bytes(request));
    request->size = size;
    if (size > LARGEST_SMALL_FRAME)
        pthread_mutex_lock(&call->client->lock);
    return is_made;
}

static micros send_request(struct call *call) {
    struct connection *connection = call->exchange.connection;
    call->sent_at = clock_now();
    call->pinged_at = 0;
    if (call->keeps)
        call->near = leases_begin_request(call->client, call->server, call->sent_at);
    zmq_msg_t frame;
    if (!make_frame(call, &frame)) {
        leave(call);
        return finish(call, FAIL_MEMORY(&call->error));
    }
    if (connection_is_retired(connection)) { /* while the lock was released */
        zmq_msg_close(&frame);
        return AT_ONCE;
    }
    exchange_send(&call->exchange, &frame);
    return enter(call, STAGE_AWAIT);
}

/* A pong shows that the node has read the request for a goodbye, which came first. */
static bool needs_pong(const struct call *call, const struct connection *connection) {
    bool is_quiet = call->began - connection->heard_at > PING_AFTER_IDLE;
    return call_is_write(call) &&
           (!connection->has_pong || (is_quiet && attempts_have_other(call)));
}

static micros prepare(struct call *call) {
    struct connection *connection = call->exchange.connection;
    if (connection->state == CONNECTION_REJECTED)
        connection_explain(connection, call->until);
    if (connection->state == CONNECTION_ENDED)
        return fail_ended(call);
    if (clock_now() >= call->until)
        return fail_silent(call);
    if (connection_is_retired(connection)) {
        leave(call);
        return enter(call, STAGE_CHOOSE);
    }
    if (connection->state != CONNECTION_UP)
        return call->until;
    if (!needs_pong(call, connection))
        return send_request(call);
    connection_ping(connection);
    return call->until;
}

static int message_size(const struct reply *reply) {
    return (int)LESSER(reply->message.size, sizeof(covey_error));
}

covey_status fail_as_replied(const struct reply *reply, covey_error *error) {
    return FAIL(error, reply->status, "%.*s", message_size(reply),
                (const char *)reply->message.data);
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

/* The node has dropped the real reply, since other calls' large ones had filled the connection. */
static bool is_crowded_out(const struct reply *reply) {
    static const char words[] = "replies unread";
    return reply->status == COVEY_OVERLOADED &&
           memmem(reply->message.data, reply->message.size, words, sizeof words - 1);
}

/* These two are true if the reply is the call's answer. */

static bool judge_read(const struct call *call, struct failure *failure) {
    const struct reply *reply = &call->reply;
    if (!is_unavailable(reply) || !attempts_have_other(call))
        return true;
    error_format(&failure->fault, COVEY_UNAVAILABLE, "is unavailable%s%.*s",
                 reply->message.size ? ": " : "", message_size(reply),
                 (const char *)reply->message.data);
    return false;
}

static bool judge_write(struct call *call, struct failure *failure) {
    const struct reply *reply = &call->reply;
    if (reply->status != COVEY_UNAVAILABLE && reply->status != COVEY_TIMEOUT)
        return true;
    failure->has_replied = true;
    fail_as_replied(reply, &failure->fault);
    if (!reply_is_refusal(reply))
        call->may_be_applied = true;
    else if (starts_with(failure->fault.message, NODE_IS_STOPPING))
        call->client->restart_end = clock_now() + call->timeout;
    return false;
}

static covey_status decode(struct call *call, covey_error *fault) {
    covey_bytes frame = frame_bytes(&call->exchange.reply);
    if (frame.size > LARGEST_SMALL_FRAME)
        pthread_mutex_unlock(&call->client->lock);
    covey_status status = reply_decode(&call->reader, frame, &call->reply, fault);
    if (frame.size > LARGEST_SMALL_FRAME)
        pthread_mutex_lock(&call->client->lock);
    return status;
}

static micros take_reply(struct call *call) {
    struct failure failure;
    failure.ruled_out = true;
    failure.has_replied = false;
    if (decode(call, &failure.fault) != COVEY_OK) {
        error_format(&failure.fault, COVEY_UNAVAILABLE, "sent a malformed reply (%s)",
                     failure.fault.message);
        call->may_be_applied |= call_is_write(call);
        connection_retire(call->exchange.connection);
    } else if (call_is_write(call) ? judge_write(call, &failure) : judge_read(call, &failure)) {
        server_note_answer(call->server);
        if (is_crowded_out(&call->reply)) {
            call->may_be_applied |= call_is_write(call) && !reply_is_refusal(&call->reply);
            if ((call->kind != CALL_SET || !call->may_be_applied) && begin_pause(call)) {
                leave(call);
                return enter(call, STAGE_PAUSE);
            }
        }
        exchange_leave(&call->exchange);
        call->is_answered = true;
        return finish(call, COVEY_OK);
    }
    server_note_failure(call->client, call->server);
    return fail_attempt(call, &failure);
}

static micros await_reply(struct call *call) {
    struct connection *connection = call->exchange.connection;
    if (call->exchange.has_reply)
        return take_reply(call);
    if (connection->state == CONNECTION_ENDED)
        return fail_ended(call);
    micros now = clock_now();
    /* Giving up early on a set would gain nothing: it cannot go elsewhere. */
    micros half = call->kind == CALL_SET ? NEVER : failover_timeout(call) / 2;
    bool is_pinged = call->pinged_at > connection->heard_at;
    micros due =
        half + (is_pinged ? call->pinged_at : GREATER(call->sent_at, connection->heard_at));
    if (now >= call->deadline || (now >= due && is_pinged))
        return fail_silent(call);
    if (now < due)
        return LESSER(due, call->deadline);
    call->pinged_at = now;
    connection_ping(connection);
    return AT_ONCE;
}

static micros run_stage(struct call *call) {
    switch (call->stage) {
    case STAGE_CHOOSE:
        return choose(call);
    case STAGE_PREPARE:
        return prepare(call);
    case STAGE_AWAIT:
        return await_reply(call);
    case STAGE_PAUSE:
        return end_pause(call);
    default:
        return NEVER;
    }
}

micros failover_advance(struct call *call) {
    micros next;
    while ((next = run_stage(call)) == AT_ONCE)
        continue;
    return next;
}
