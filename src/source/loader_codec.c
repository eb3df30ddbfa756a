#include "source/loader_codec.h"

#include "base/bounds.h"

void loader_encode(struct buffer *frame, const struct loader_request *request, micros timeout) {
    put_array(frame, 5);
    put_uint(frame, request->id);
    put_text(frame, request->batched ? "mget" : "get");
    put_text(frame, request->group);
    if (request->batched)
        put_array(frame, request->count);
    for (size_t i = 0; i < request->count; i++)
        put_bin(frame, request->loads[i]->key);
    put_map(frame, 1);
    timeout = GREATER(LESSER(timeout, LIMIT_TIMEOUT), MILLISECOND);
    put_uint_field(frame, "timeout_ms", (uint64_t)(timeout / MILLISECOND));
}

/* Release 0.1.0 marks this refusal by nothing but its words. */
bool loader_is_congested(const struct reply *reply) {
    return reply->status == COVEY_OVERLOADED &&
           bytes_are(reply->message, "this connection has too many replies unread");
}

/* Passes on only too_large and timeout. The rest become source_error, because a status such as
 * bad_request or no_group would seem to be about the client's own request. */
static void fail_with_loader_status(covey_load *load, covey_status status, covey_bytes message) {
    /* printf stops at a NUL, so a message that starts with one is as good as none. */
    int size =
        message.size ? (int)strnlen(message.data, LESSER(message.size, sizeof(covey_error))) : 0;
    bool kept = status == COVEY_TOO_LARGE || status == COVEY_TIMEOUT;
    if (size == 0)
        load_fail(load, kept ? status : COVEY_SOURCE_ERROR, "the loader answered %s",
                  covey_status_name(status));
    else if (kept || status == COVEY_SOURCE_ERROR)
        load_fail(load, status, "%.*s", size, (const char *)message.data);
    else
        load_fail(load, COVEY_SOURCE_ERROR, "the loader answered %s: %.*s",
                  covey_status_name(status), size, (const char *)message.data);
}

/* Floats count: JavaScript has no other numbers, and its encoders write large ones as such. */
static bool read_ttl(const msgpack_object *object, micros *ttl) {
    uint64_t ms;
    bool is_float =
        read_is(object, MSGPACK_OBJECT_FLOAT64) || read_is(object, MSGPACK_OBJECT_FLOAT32);
    if (!object || read_is(object, MSGPACK_OBJECT_NIL))
        *ttl = TTL_OF_GROUP;
    else if (read_uint(object, &ms))
        *ttl = micros_from_ms(ms);
    else if (is_float && object->via.f64 >= 0)
        *ttl = micros_from_ms((uint64_t)LESSER(object->via.f64, (double)NEVER));
    else
        return false;
    return true;
}

/* `ttl` is the reply's ttl_ms, which in a batch may be a list. */
static const msgpack_object *ttl_at(const struct loader_request *request, const msgpack_object *ttl,
                                    size_t index) {
    return request->batched && read_length(ttl) == request->count ? read_item(ttl, index) : ttl;
}

/* The status of an item [status, message], or COVEY_OK for any other item. */
static covey_status status_of_item(const msgpack_object *item, covey_bytes *message) {
    covey_bytes name;
    covey_status status = COVEY_SOURCE_ERROR;
    if (!read_bytes(read_item(item, 0), &name))
        return COVEY_OK;
    status_parse(name, &status);
    read_bytes(read_item(item, 1), message);
    return status;
}

static void answer_item(covey_load *load, const msgpack_object *item) {
    covey_bytes bytes = {0};
    covey_status status = status_of_item(item, &bytes);
    if (status != COVEY_OK) {
        if (status != COVEY_NOT_FOUND)
            fail_with_loader_status(load, status, bytes);
    } else if (read_bytes(item, &bytes)) {
        covey_load_give(load, bytes);
    } else if (!read_is(item, MSGPACK_OBJECT_NIL)) {
        covey_load_fail(load, "the loader's reply is malformed: an item of an mget is bytes, nil "
                              "or [status, message]");
    }
}

static bool is_failure(const struct reply *reply) {
    return reply->status != COVEY_OK && reply->status != COVEY_NOT_FOUND;
}

/* Returns what is wrong with the reply as a whole, or NULL. */
static const char *find_fault(const struct reply *reply, const struct loader_request *request) {
    /* A loader that could not read the request has no id to put in its error reply. */
    if (reply->has_id ? reply->id != request->id : !is_failure(reply))
        return "it does not have the request's id";
    if (is_failure(reply))
        return NULL;
    covey_bytes value;
    if (!request->batched && reply->status == COVEY_OK && !read_bytes(reply->result, &value))
        return "a value is bin or str, and a missing key is [id, \"not_found\", nil]";
    if (request->batched && (reply->status || read_length(reply->result) != request->count))
        return "an mget is answered with \"ok\" and one item for each key";
    if (reply->extra && !read_is(reply->extra, MSGPACK_OBJECT_MAP) &&
        !read_is(reply->extra, MSGPACK_OBJECT_NIL))
        return "the fourth element is a map, such as {\"ttl_ms\": 1000}";
    const msgpack_object *lifetimes = read_field(reply->extra, "ttl_ms");
    for (size_t i = 0; i < request->count; i++) {
        micros ttl;
        if (!read_ttl(ttl_at(request, lifetimes, i), &ttl))
            return "ttl_ms is a number from 0 up, or for an mget a list with one for each key";
    }
    return NULL;
}

covey_status loader_status(const struct reply *reply, const struct loader_request *request,
                           size_t index, covey_bytes *message) {
    *message = reply->message;
    return request->batched && !is_failure(reply)
               ? status_of_item(read_item(reply->result, index), message)
               : reply->status;
}

/* What is left of a lifetime in another cluster limits the group's own, and does not replace it. */
static void take_time_left(covey_load *load, const msgpack_object *extra, size_t index) {
    uint64_t ms;
    if (read_uint(read_item(read_field(extra, "left_ms"), index), &ms))
        load->longest_ttl = micros_from_ms(ms);
    load->stale = read_flag(read_item(read_field(extra, "stale"), index));
}

covey_status loader_answer(const struct reply *reply, const struct loader_request *request,
                           covey_error *error) {
    const char *fault = find_fault(reply, request);
    if (fault)
        return FAIL(error, COVEY_SOURCE_ERROR, "%s", fault);
    const msgpack_object *lifetimes = read_field(reply->extra, "ttl_ms");
    for (size_t i = 0; i < request->count; i++) {
        covey_load *load = request->loads[i];
        load_clear(load); /* of another loader's refusal */
        if (is_failure(reply)) {
            fail_with_loader_status(load, reply->status, reply->message);
            continue;
        }
        if (reply->status == COVEY_OK)
            answer_item(load, request->batched ? read_item(reply->result, i) : reply->result);
        read_ttl(ttl_at(request, lifetimes, i), &load->ttl);
        take_time_left(load, reply->extra, i);
    }
    return COVEY_OK;
}
