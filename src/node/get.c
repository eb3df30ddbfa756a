/* `get`. A hit is answered on the spot; anything else is parked until the cache finishes it. */
#include "node/dispatch.h"

#include "cache/read.h"

struct parked_get {
    struct read read;
    struct deferred_reply deferred;
    bool meta;
    char key[];
};

static void put_meta(struct group *group, struct buffer *reply, covey_bytes key,
                     const struct answer *answer, micros now) {
    put_map(reply, 5);
    put_text(reply, "value");
    put_bin(reply, entry_value(answer->entry));
    put_text(reply, "ttl_ms");
    if (answer->expires == NEVER)
        put_nil(reply);
    else
        put_uint(reply, (uint64_t)(time_left(answer->expires, now) / MILLISECOND));
    put_bool_field(reply, "stale", answer->stale);
    put_text_field(reply, "owner", cache_owner(group, key).text);
    put_text_field(reply, "via", via_name(answer->via));
}

struct asker {
    struct connection *connection;
    uint64_t id;
    bool meta;
};

/* Writes the reply and releases the answer. */
static void put_reply(struct buffer *reply, struct asker asker, struct group *group,
                      covey_bytes key, struct answer *answer, micros now) {
    covey_node *node = asker.connection->node;
    size_t size = answer->status == COVEY_OK ? answer->entry->value_size : 0;
    covey_error error;
    if (log_wants(&node->log, COVEY_LOG_DEBUG))
        node_trace_read(node, group, key, answer);
    if (check_room(asker.connection, size, &error) != COVEY_OK) {
        reply_failure(reply, &asker.id, error.status, error.message);
        answer_release(answer);
        return;
    }
    buffer_reserve(reply, size + 128);
    reply_begin(reply, &asker.id, answer->status);
    if (answer->status == COVEY_NOT_FOUND)
        put_nil(reply);
    else if (answer->status != COVEY_OK)
        put_str(reply, answer_message(answer));
    else if (asker.meta)
        put_meta(group, reply, key, answer, now);
    else
        put_bin(reply, entry_value(answer->entry));
    answer_release(answer);
}

bool serve_hit(struct request_context *served, covey_bytes key) {
    struct worker_context *context = served->context;
    struct answer answer;
    if (!cache_hit(&context->work, served->group, key, &answer))
        return false;
    struct asker asker = {served->envelope->connection, served->request.id, served->request.meta};
    put_reply(&context->reply, asker, served->group, key, &answer, context->work.now);
    return true;
}

static void finish(struct task *task, struct deferred_work *work) {
    struct parked_get *get = OWNER_OF(task, struct parked_get, read.done);
    struct read *read = &get->read;
    struct buffer reply = {0};
    struct asker asker = {get->deferred.envelope.connection, get->deferred.id, get->meta};
    put_reply(&reply, asker, read->group, read->key, &read->answer, work->now);
    deferred_reply_send(&get->deferred, &reply);
    group_free(read->group, get, sizeof *get + read->key.size);
}

covey_status serve_key(struct request_context *served, covey_bytes key) {
    if (serve_hit(served, key))
        return COVEY_OK;
    struct parked_get *get = group_allocate(served->group, sizeof *get + key.size);
    if (!get)
        return group_refuse(served->group, 1, &served->error);
    struct deferred_work *work = &served->context->work;
    get->read = (struct read){.done.run = finish,
                              .group = served->group,
                              .key = bytes_copy(get->key, key),
                              .deadline.due = work->now + served->request.timeout};
    get->meta = served->request.meta;
    deferred_reply_begin(&get->deferred, served);
    cache_read(work, &get->read);
    return COVEY_OK;
}

covey_status serve_get(struct request_context *served) {
    struct key_text text;
    covey_bytes key;
    covey_status status = request_key(&served->request, 0, &text, &key, &served->error);
    return status == COVEY_OK ? serve_key(served, key) : status;
}
