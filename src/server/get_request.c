/* `get`, `mget` and `claim`. */
#include "server/handlers.h"

#include "cache/read.h"

#include <stdlib.h>

#define LONGEST_MARGIN (250 * MILLISECOND)
#define LONGEST_KEEP (INT32_MAX * MILLISECOND) /* 24 days, which fits any language's integers */

#define LARGEST_FRONT_COPY (256 * KIB)

enum { LIFETIME_SIZE = 10 }; /* at most, of one key's part in put_lifetimes */

enum reply_form { FORM_VALUE, FORM_META, FORM_LIST, FORM_CLAIM };

static enum reply_form form_of(const struct request *request) {
    if (request->op == OP_CLAIM)
        return FORM_CLAIM;
    return request->op == OP_MGET ? FORM_LIST : request->meta ? FORM_META : FORM_VALUE;
}

static void put_time_left(struct buffer *reply, const struct answer *answer, micros now) {
    if (answer->status != COVEY_OK || answer->expires == NEVER)
        put_nil(reply);
    else
        put_uint(reply, (uint64_t)(time_left(answer->expires, now) / MILLISECOND));
}

static void put_meta(struct buffer *reply, const struct get *get, micros now) {
    const struct answer *answer = &get->items->answer;
    put_map(reply, 5);
    put_text(reply, "value");
    put_bin(reply, entry_value(answer->entry));
    put_text(reply, "ttl_ms");
    put_time_left(reply, answer, now);
    put_bool_field(reply, "stale", answer->stale);
    put_text_field(reply, "owner", cache_owner(get->group, get->items->key).text);
    put_text_field(reply, "via", via_name(answer->via));
}

static void put_claim(struct buffer *reply, const struct answer *answer) {
    bool has_value = answer->status == COVEY_OK;
    bool is_stale = answer->stale && !answer->is_fallback;
    put_map(reply, (size_t)has_value + is_stale + (answer->token != 0));
    if (has_value) {
        put_text(reply, answer->is_fallback ? "fallback" : "value");
        put_bin(reply, entry_value(answer->entry));
    }
    if (is_stale)
        put_bool_field(reply, "stale", true);
    if (answer->token) {
        put_text(reply, "token");
        put_token(reply, answer->token);
    }
}

static void put_result(struct buffer *reply, const struct answer *answer) {
    if (answer->status == COVEY_OK)
        put_bin(reply, entry_value(answer->entry));
    else if (answer->status == COVEY_NOT_FOUND)
        put_nil(reply);
    else
        put_str(reply, answer_message(answer));
}

static void put_list(struct buffer *reply, const struct get *get) {
    put_array(reply, get->count);
    for (size_t i = 0; i < get->count; i++) {
        const struct answer *answer = &get->items[i].answer;
        if (get->at_once && answer->unfinished) {
            put_bool(reply, false);
            continue;
        }
        if (answer_failed(answer)) {
            put_array(reply, 2);
            put_text(reply, covey_status_name(answer->status));
        }
        put_result(reply, answer);
    }
}

/* The fourth element of a reply to a cache, which must not keep a value longer than this node. */
static void put_lifetimes(struct buffer *reply, const struct get *get, micros now) {
    put_map(reply, 2);
    put_text(reply, "left_ms");
    put_array(reply, get->count);
    for (size_t i = 0; i < get->count; i++)
        put_time_left(reply, &get->items[i].answer, now);
    put_text(reply, "stale");
    put_array(reply, get->count);
    for (size_t i = 0; i < get->count; i++)
        put_bool(reply, get->items[i].answer.status == COVEY_OK && get->items[i].answer.stale);
}

/* The fourth element of a reply to a client with a lease. */
static void put_times_to_keep(struct buffer *reply, const struct get *get) {
    put_map(reply, 1);
    put_text(reply, "keep_ms");
    put_array(reply, get->count);
    for (size_t i = 0; i < get->count; i++)
        put_uint(reply, (uint64_t)(LESSER(get->items[i].answer.lease, LONGEST_KEEP) / MILLISECOND));
}

static void put_refusal(struct buffer *reply, const struct connection *connection, uint64_t id,
                        const covey_error *error) {
    service_log_refusal(connection_service(connection), error);
    reply_failure(reply, &id, error->status, error->message);
}

static void put_reply(struct buffer *reply, const struct envelope *envelope, uint64_t id,
                      enum reply_form form, const struct get *get, micros now) {
    const struct connection *connection = envelope->connection;
    size_t size = form == FORM_LIST ? get->size : answer_value_size(&get->items->answer);
    covey_error error;
    if (connection_check_room(connection, size, &error) != COVEY_OK) {
        put_refusal(reply, connection, id, &error);
        return;
    }
    covey_status status = form == FORM_LIST ? COVEY_OK : get->items->answer.status;
    if (status == COVEY_NOT_FOUND && get->items->answer.token)
        status = COVEY_OK;
    bool has_lifetimes =
        status == COVEY_OK && form != FORM_CLAIM && envelope_is_from_cache(envelope);
    bool has_extra =
        has_lifetimes || (get->holder && (status == COVEY_OK || status == COVEY_NOT_FOUND));
    buffer_reserve(reply, size + 128 + (has_extra ? get->count * LIFETIME_SIZE : 0));
    put_array(reply, has_extra ? 4 : 3);
    put_uint(reply, id);
    put_text(reply, covey_status_name(status));
    if (form == FORM_LIST)
        put_list(reply, get);
    else if (form == FORM_META && status == COVEY_OK)
        put_meta(reply, get, now);
    else if (form == FORM_CLAIM && status == COVEY_OK)
        put_claim(reply, &get->items->answer);
    else
        put_result(reply, &get->items->answer);
    if (has_lifetimes)
        put_lifetimes(reply, get, now);
    else if (has_extra)
        put_times_to_keep(reply, get);
}

struct get_state {
    struct deferred_reply deferred;
    enum reply_form form;
};

static covey_status park(void *state, const struct get *get, covey_error *error) {
    (void)error;
    struct request_context *served = get->context;
    *(struct get_state *)state = (struct get_state){defer_reply(served), form_of(&served->request)};
    return COVEY_OK;
}

static void finish(void *state, const struct get *get, const covey_error *failure, micros now) {
    struct get_state *parked = state;
    struct deferred_reply *deferred = &parked->deferred;
    struct buffer reply = {0};
    if (failure)
        put_refusal(&reply, deferred->envelope.connection, deferred->id, failure);
    else
        put_reply(&reply, &deferred->envelope, deferred->id, parked->form, get, now);
    deferred_reply_send(deferred, &reply);
}

/* A large value is sent from where it lies, unless another reply is using the room before it. */
static bool reply_in_place(struct request_context *served, const struct get *get) {
    struct worker_context *context = served->context;
    const struct answer *answer = &get->items->answer;
    if (form_of(&served->request) != FORM_VALUE || answer_value_size(answer) <= SMALL_REPLY ||
        get->holder || envelope_is_from_cache(served->envelope) ||
        !connection_has_room(served->envelope->connection))
        return false;
    reply_begin(&context->reply, &served->request.id, COVEY_OK);
    put_bin_head(&context->reply, answer->entry->value_size);
    context->head =
        context->reply.failed ? NULL : entry_add_head(answer->entry, buffer_bytes(&context->reply));
    context->answered -= context->head ? get->size : 0;
    context->headed_value = context->head ? answer->entry : NULL;
    buffer_reset(&context->reply);
    return context->head != NULL;
}

/* A get that has its answers, and whose reply a worker is to write. After the items comes the key
 * of the first. */
struct answered_get {
    struct task task;
    struct get_state state;
    struct get get;
    struct get_item items[];
};

static void finish_answered(struct task *task, struct deferred_work *work) {
    struct answered_get *answered = OWNER_OF(task, struct answered_get, task);
    finish(&answered->state, &answered->get, NULL, work->now);
    get_release(&answered->get);
    free(answered);
}

/* It takes the answers, unless it returns false for lack of memory. */
static bool reply_later(struct request_context *served, const struct get *get) {
    size_t size = get->count * sizeof *get->items;
    struct answered_get *answered = malloc(sizeof *answered + size + get->items->key.size);
    if (!answered)
        return false;
    *answered = (struct answered_get){.task.run = finish_answered, .get = *get};
    park(&answered->state, get, NULL);
    answered->get.items = memcpy(answered->items, get->items, size);
    answered->items->key = bytes_copy((char *)answered->items + size, get->items->key);
    work_defer(&served->context->work, &answered->task);
    return true;
}

static void reply_now(struct request_context *served, struct get *get) {
    struct worker_context *context = served->context;
    if (!reply_in_place(served, get)) {
        if (context->is_front_end && get->size > LARGEST_FRONT_COPY && reply_later(served, get))
            return;
        put_reply(&context->reply, served->envelope, served->request.id, form_of(&served->request),
                  get, context->work.now);
    }
    get_release(get);
}

/* A cache gives up at the very time that it names, and a stale value must reach it before then. */
static micros timeout_of(const struct request_context *served) {
    micros timeout = served->request.timeout;
    return envelope_is_from_cache(served->envelope) ? timeout - LESSER(timeout / 10, LONGEST_MARGIN)
                                                    : timeout;
}

static covey_status run_get(struct request_context *served, struct get_item *items, size_t count) {
    static const struct get_handler handler = {sizeof(struct get_state), park, finish};
    struct worker_context *context = served->context;
    struct get get = {.group = served->group,
                      .items = items,
                      .count = count,
                      .timeout = timeout_of(served),
                      .hold = served->request.op == OP_CLAIM ? served->request.hold : 0,
                      .lease = served->request.lease,
                      .at_once = served->request.at_once,
                      .handler = &handler,
                      .context = served,
                      .caller = connection_gets(served->envelope->connection)};
    covey_status status = service_get(context->service, &context->work, &get, &served->error);
    context->answered += get.size;
    if (status == COVEY_OK && !get.is_parked)
        reply_now(served, &get);
    return status;
}

covey_status handle_get(struct request_context *served, covey_bytes key, uint64_t hash) {
    return run_get(served, &(struct get_item){.key = key, .hash = hash}, 1);
}

covey_status handle_mget(struct request_context *served) {
    struct reader *reader = &served->context->reader;
    size_t count = served->request.key_count;
    struct get_item *items = reader_scratch(reader, (count + 1) * sizeof *items);
    struct key_text *texts = reader_scratch(reader, (count + 1) * sizeof *texts);
    if (!items || !texts)
        return FAIL_MEMORY(&served->error);
    memset(items, 0, (count + 1) * sizeof *items);
    for (size_t i = 0; i < count; i++) {
        if (request_key(&served->request, i, &texts[i], &items[i].key, &served->error) != COVEY_OK)
            items[i] =
                (struct get_item){covey_text(""), .answer = answer_from_error(&served->error)};
    }
    return run_get(served, items, count);
}
