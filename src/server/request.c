#include "server/request.h"

void worker_context_free(struct worker_context *context) {
    reader_free(&context->reader);
    buffer_free(&context->reply);
}

struct deferred_reply defer_reply(struct request_context *served) {
    struct deferred_reply deferred = {served->context->outbox, *served->envelope,
                                      served->request.id};
    *served->envelope = (struct envelope){0};
    return deferred;
}

void deferred_reply_send(struct deferred_reply *deferred, struct buffer *reply) {
    replace_failed_reply(reply, &deferred->id);
    outbox_reply(deferred->outbox, &deferred->envelope, reply);
}

void replace_failed_reply(struct buffer *reply, const uint64_t *id) {
    if (reply->failed) {
        buffer_free(reply);
        reply_failure(reply, id, COVEY_OVERLOADED, "out of memory");
    }
}
