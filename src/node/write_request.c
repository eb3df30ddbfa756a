/* `set`, `delete` and `flush`. */
#include "node/dispatch.h"

#include <stdlib.h>

struct parked_write {
    struct write write;
    struct deferred_reply deferred;
};

static void finish(struct task *task, struct deferred_work *work) {
    (void)work;
    struct parked_write *parked = OWNER_OF(task, struct parked_write, write.done);
    struct write *write = &parked->write;
    struct buffer reply = {0};
    reply_begin(&reply, &parked->deferred.id, write->outcome.status);
    if (write->outcome.status == COVEY_OK) {
        put_map(&reply, 1);
        put_text(&reply, "unreached");
        put_names(&reply, write->unreached);
    } else {
        put_str(&reply, answer_message(&write->outcome));
    }
    deferred_reply_send(&parked->deferred, &reply);
    answer_release(&write->outcome);
    covey_names_destroy(write->unreached);
    free(parked);
}

/* One bad key refuses the whole write, so that it is never done in part. */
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

covey_status serve_write_request(struct request_context *served) {
    const struct request *request = &served->request;
    struct worker_context *context = served->context;
    covey_bytes *keys;
    covey_status status = read_keys(served, &keys);
    if (status != COVEY_OK)
        return status;
    struct parked_write *parked = malloc(sizeof *parked);
    if (!parked)
        return FAIL_MEMORY(&served->error);
    parked->write = (struct write){
        .done.run = finish,
        .group = served->group,
        .kind = request->op == OP_SET      ? WRITE_SET
                : request->op == OP_DELETE ? WRITE_DELETE
                                           : WRITE_FLUSH,
        .keys = keys,
        .key_count = request->key_count,
        .value = request->value,
        .ttl = request->ttl ? request->ttl : TTL_OF_GROUP,
        .deadline = context->work.now + request->timeout,
    };
    LOG_TRACE(&context->node->log, "%s %s %s", op_name(request->op), group_name(served->group),
              request->key_count ? quote(keys[0]).text : "");
    deferred_reply_begin(&parked->deferred, served);
    cluster_write(context->node->cluster, &context->work, &parked->write);
    return COVEY_OK;
}
