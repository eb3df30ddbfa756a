/* `set`, `delete`, `flush`, `swap`, `renew`, `fill` and `release`. */
#include "server/handlers.h"

#include "service/write.h"

#include <stdlib.h>

struct write_state {
    struct pending_write pending;
    struct deferred_reply deferred;
    bool tells_refusal;
};

/* For a swap that has changed nothing, and whose value the connection has no room for. */
static void put_no_room(struct buffer *reply, uint64_t id, const covey_error *error,
                        bool tells_refusal) {
    if (tells_refusal)
        reply_refusal(reply, &id, error->status, covey_text(error->message));
    else
        reply_failure(reply, &id, error->status, error->message);
}

/* It frees the state. */
static void put_outcome(struct buffer *reply, const struct deferred_reply *to,
                        struct write_state *state) {
    struct write *write = &state->pending.write;
    covey_error error;
    /* A swap that was made has had room for its value since before, and must not seem to fail. */
    size_t size = write->succeeded ? 0 : answer_value_size(&write->outcome);
    if (connection_check_room(to->envelope.connection, size, &error) == COVEY_OK)
        write_put_reply(reply, to->id, write, false, state->tells_refusal);
    else
        put_no_room(reply, to->id, &error, state->tells_refusal);
    write_release(write);
    free(state);
}

static void finish(struct pending_write *pending, struct deferred_work *work) {
    (void)work;
    struct write_state *state = OWNER_OF(pending, struct write_state, pending);
    struct deferred_reply deferred = state->deferred;
    struct buffer reply = {0};
    put_outcome(&reply, &deferred, state);
    deferred_reply_send(&deferred, &reply);
}

static covey_status read_keys(struct request_context *served, covey_bytes **keys) {
    const struct request *request = &served->request;
    struct reader *reader = &served->context->reader;
    struct key_text *texts = reader_scratch(reader, (request->key_count + 1) * sizeof *texts);
    *keys = reader_scratch(reader, (request->key_count + 1) * sizeof **keys);
    covey_status status = texts && *keys ? COVEY_OK : FAIL_MEMORY(&served->error);
    for (size_t i = 0; i < request->key_count && status == COVEY_OK; i++)
        status = request_key(request, i, &texts[i], &(*keys)[i], &served->error);
    return status;
}

static enum write_kind kind_of(enum op op) {
    enum write_kind kind = 0;
    while (write_names(kind)->op != op)
        kind++;
    return kind;
}

static struct write_condition condition_of(const struct request *request) {
    if (request->op != OP_SWAP)
        return (struct write_condition){.token = read_token(request->condition),
                                        .hold = request->hold};
    struct write_condition condition = {.removes = !request->has_value};
    condition.expects_absent = !read_bytes(request->condition, &condition.expected);
    return condition;
}

covey_status handle_write_of(struct request_context *served, const covey_bytes *keys) {
    const struct request *request = &served->request;
    if (request->op == OP_SWAP &&
        connection_check_room(served->envelope->connection, request->value.size, &served->error)) {
        service_log_refusal(served->context->service, &served->error);
        put_no_room(&served->context->reply, request->id, &served->error, request->meta);
        return COVEY_OK;
    }
    struct write_state *state = malloc(sizeof *state);
    if (!state)
        return FAIL_MEMORY(&served->error);
    struct write_request write = {
        .group = served->group,
        .kind = kind_of(request->op),
        .keys = keys,
        .key_count = request->key_count,
        .value = request->value,
        .condition = condition_of(request),
        .ttl = request->ttl,
        .timeout = request->timeout,
    };
    state->pending.finish = finish;
    state->tells_refusal = request->meta;
    state->deferred = defer_reply(served);
    /* A reply in the batch costs far less than one that goes by itself. */
    if (service_write(served->context->service, &served->context->work, &write, &state->pending)) {
        service_take_write(&state->pending);
        *served->envelope = state->deferred.envelope;
        put_outcome(&served->context->reply, &state->deferred, state);
    }
    return COVEY_OK;
}

covey_status handle_write(struct request_context *served) {
    covey_bytes *keys;
    covey_status status = read_keys(served, &keys);
    return status == COVEY_OK ? handle_write_of(served, keys) : status;
}
