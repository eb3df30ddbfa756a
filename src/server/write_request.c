/* `set`, `delete` and `flush`. */
#include "server/handlers.h"

#include "service/write.h"

#include <stdlib.h>

struct write_state {
    struct pending_write pending;
    struct deferred_reply deferred;
};

static void finish(struct pending_write *pending, struct deferred_work *work) {
    (void)work;
    struct write_state *state = OWNER_OF(pending, struct write_state, pending);
    struct write *write = &pending->write;
    struct buffer reply = {0};
    reply_begin(&reply, &state->deferred.id, write->outcome.status);
    if (write->outcome.status == COVEY_OK) {
        put_map(&reply, 1);
        put_text(&reply, "unreached");
        put_names(&reply, write->unreached);
    } else {
        put_str(&reply, answer_message(&write->outcome));
    }
    deferred_reply_send(&state->deferred, &reply);
    write_release(write);
    free(state);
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

covey_status handle_write(struct request_context *served) {
    const struct request *request = &served->request;
    covey_bytes *keys;
    covey_status status = read_keys(served, &keys);
    if (status != COVEY_OK)
        return status;
    struct write_state *state = malloc(sizeof *state);
    if (!state)
        return FAIL_MEMORY(&served->error);
    struct write_request write = {
        .group = served->group,
        .kind = request->op == OP_SET      ? WRITE_SET
                : request->op == OP_DELETE ? WRITE_DELETE
                                           : WRITE_FLUSH,
        .keys = keys,
        .key_count = request->key_count,
        .value = request->value,
        .ttl = request->ttl,
        .timeout = request->timeout,
    };
    state->pending.finish = finish;
    state->deferred = defer_reply(served);
    service_write(served->context->service, &served->context->work, &write, &state->pending);
    return COVEY_OK;
}
