/* `mget`. Hits are written straight into the reply. If some keys must wait, what has been written
 * is parked with them, and their items are spliced in when the last one is ready. */
#include "node/dispatch.h"

#include "base/bounds.h"
#include "cache/read.h"

/* A key that was not a hit, and where in the reply its item belongs. */
struct gap {
    size_t index;
    size_t offset;
};

struct gap_read {
    struct read read;
    struct parked_mget *mget;
    size_t offset;
};

/* The keys' bytes, and then the reply so far, follow the reads. */
struct parked_mget {
    struct deferred_reply deferred;
    size_t size;
    covey_bytes written;
    atomic_size_t reply_size;
    atomic_size_t pinned;
    atomic_size_t open;
    size_t count;
    struct gap_read reads[];
};

static covey_status check_size(const struct connection *connection, size_t size,
                               covey_error *error) {
    if (size > LIMIT_REPLY)
        return FAIL(error, COVEY_TOO_LARGE, "the reply would be over %zu MiB: ask for fewer keys",
                    LIMIT_REPLY / MIB);
    return check_room(connection, size, error);
}

static size_t item_size(const struct answer *answer) {
    return answer->entry ? answer->entry->value_size + (answer_failed(answer) ? 24 : 5) : 1;
}

static void put_failed_item(struct buffer *reply, covey_status status, covey_bytes message) {
    put_array(reply, 2);
    put_text(reply, covey_status_name(status));
    put_str(reply, message);
}

static void put_answer(struct buffer *reply, const struct answer *answer) {
    if (answer->status == COVEY_OK)
        put_bin(reply, entry_value(answer->entry));
    else if (answer->status == COVEY_NOT_FOUND)
        put_nil(reply);
    else
        put_failed_item(reply, answer->status, answer_message(answer));
}

static void fill_gaps(const struct parked_mget *mget, struct buffer *reply) {
    const char *written = mget->written.data;
    size_t from = 0;
    buffer_reserve(reply, mget->reply_size);
    for (const struct gap_read *gap = mget->reads; gap < mget->reads + mget->count; gap++) {
        buffer_append(reply, written + from, gap->offset - from);
        put_answer(reply, &gap->read.answer);
        from = gap->offset;
    }
    buffer_append(reply, written + from, mget->written.size - from);
}

static void finish(struct parked_mget *mget) {
    struct buffer reply = {0};
    covey_error error;
    if (check_size(mget->deferred.envelope.connection, mget->reply_size, &error) == COVEY_OK)
        fill_gaps(mget, &reply);
    else
        reply_failure(&reply, &mget->deferred.id, error.status, error.message);
    deferred_reply_send(&mget->deferred, &reply);
    for (size_t i = 0; i < mget->count; i++)
        answer_release(&mget->reads[i].read.answer);
    group_unpin(mget->reads[0].read.group, mget->pinned);
    group_free(mget->reads[0].read.group, mget, mget->size);
}

/* Counts a value that has to wait for the other keys, or puts a refusal in its place. */
static void pin(struct parked_mget *mget, struct read *read) {
    size_t size = answer_value_size(&read->answer);
    if (group_pin(read->group, size, mget->pinned)) {
        mget->pinned += size;
        return;
    }
    answer_release(&read->answer);
    read->answer = answer_failure(COVEY_OVERLOADED, "too many values are waiting in group %s",
                                  group_name(read->group));
    group_count(read->group, COUNTER_OVERLOADS, 1);
}

static void gap_filled(struct task *task, struct deferred_work *work) {
    (void)work;
    struct gap_read *gap = OWNER_OF(task, struct gap_read, read.done);
    struct parked_mget *mget = gap->mget;
    struct read *read = &gap->read;
    if (log_wants(&mget->deferred.node->log, COVEY_LOG_DEBUG))
        node_trace_read(mget->deferred.node, read->group, read->key, &read->answer);
    if (mget->open > 1 && mget->reply_size + item_size(&read->answer) <= LIMIT_REPLY)
        pin(mget, read);
    /* Past the limit the reply is lost anyway, so the values need not be held. */
    size_t size = item_size(&read->answer);
    if (atomic_fetch_add(&mget->reply_size, size) + size > LIMIT_REPLY)
        answer_release(&read->answer);
    if (--mget->open == 0)
        finish(mget);
}

static covey_status park(struct request_context *served, const struct gap *gaps, size_t count,
                         size_t key_bytes) {
    struct worker_context *context = served->context;
    size_t size = sizeof(struct parked_mget) + count * sizeof(struct gap_read) + key_bytes +
                  context->reply.size;
    struct parked_mget *mget = context->reply.failed ? NULL : group_allocate(served->group, size);
    if (!mget)
        return group_refuse(served->group, count, &served->error);
    char *space = (char *)&mget->reads[count];
    mget->size = size;
    mget->written = bytes_copy(space + key_bytes, buffer_bytes(&context->reply));
    mget->reply_size = mget->written.size;
    mget->open = mget->count = count;
    deferred_reply_begin(&mget->deferred, served);
    for (size_t i = 0; i < count; i++) {
        struct key_text text;
        covey_bytes key;
        request_key(&served->request, gaps[i].index, &text, &key, NULL);
        mget->reads[i] = (struct gap_read){
            .read = {.done.run = gap_filled,
                     .group = served->group,
                     .key = bytes_copy(space, key),
                     .deadline.due = context->work.now + served->request.timeout},
            .mget = mget,
            .offset = gaps[i].offset,
        };
        space += key.size;
        cache_read(&context->work, &mget->reads[i].read);
    }
    return COVEY_OK;
}

/* Writes a hit and releases it. */
static covey_status put_hit(struct request_context *served, covey_bytes key,
                            struct answer *answer) {
    struct worker_context *context = served->context;
    if (log_wants(&context->node->log, COVEY_LOG_DEBUG))
        node_trace_read(context->node, served->group, key, answer);
    covey_status status = check_size(served->envelope->connection,
                                     context->reply.size + item_size(answer), &served->error);
    if (status == COVEY_OK)
        put_answer(&context->reply, answer);
    answer_release(answer);
    return status;
}

static void prefetch(const struct request_context *served, size_t first) {
    covey_bytes keys[PREFETCH_KEYS];
    size_t count = 0;
    for (size_t i = first; i < LESSER(first + PREFETCH_KEYS, served->request.key_count); i++)
        count += read_bytes(&served->request.keys[i], &keys[count]);
    cache_prefetch(served->group, keys, count);
}

covey_status serve_mget(struct request_context *served) {
    struct worker_context *context = served->context;
    size_t key_count = served->request.key_count;
    struct gap *gaps = reader_scratch(&context->reader, (key_count + 1) * sizeof *gaps);
    if (!gaps)
        return FAIL_MEMORY(&served->error);
    size_t gap_count = 0;
    size_t key_bytes = 0;
    covey_status status = COVEY_OK;
    reply_begin(&context->reply, &served->request.id, COVEY_OK);
    put_array(&context->reply, key_count);
    for (size_t i = 0; i < key_count && status == COVEY_OK; i++) {
        struct key_text text;
        struct answer answer;
        covey_bytes key;
        if (i % PREFETCH_KEYS == 0)
            prefetch(served, i);
        if (request_key(&served->request, i, &text, &key, &served->error) != COVEY_OK) {
            put_failed_item(&context->reply, served->error.status,
                            covey_text(served->error.message));
        } else if (cache_hit(&context->work, served->group, key, &answer)) {
            status = put_hit(served, key, &answer);
        } else {
            gaps[gap_count++] = (struct gap){i, context->reply.size};
            key_bytes += key.size;
        }
    }
    if (status == COVEY_OK)
        status = check_size(served->envelope->connection, context->reply.size, &served->error);
    return status == COVEY_OK && gap_count > 0 ? park(served, gaps, gap_count, key_bytes) : status;
}
