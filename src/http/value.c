#include "http/value.h"

#include "base/hash.h"
#include "cache/read.h"
#include "http/respond.h"
#include "wire/json.h"

#include <inttypes.h>
#include <stdio.h>

enum { PREVIEW_BYTES = 1024 };

/* RFC 9211. The lifetime of a stale answer is negative. */
static void add_cache_status(struct exchange *exchange, const struct answer *answer) {
    char text[80];
    char ttl[32] = "";
    micros left = answer->expires - exchange->context->work.now;
    if (answer->status == COVEY_OK && answer->expires != NEVER)
        snprintf(ttl, sizeof ttl, "; ttl=%" PRId64,
                 answer->stale ? LESSER(left / SECOND, -1) : GREATER(left / SECOND, 0));
    bool hit = answer->via == VIA_CACHE || answer->via == VIA_HOT;
    snprintf(text, sizeof text, "Covey; %s%s; detail=%s", hit ? "hit" : "fwd=uri-miss", ttl,
             via_name(answer->via));
    respond_header(exchange, "Cache-Status", text);
}

/* A tag has its own quotes and no other, so finding it in the list is the weak comparison. */
static bool client_has(const struct exchange *exchange, const char *tag) {
    const char *tags = exchange_header(exchange, MHD_HTTP_HEADER_IF_NONE_MATCH);
    return tags && (strcmp(tags, "*") == 0 || strstr(tags, tag));
}

static void release_value(void *entry) {
    covey_value_release(entry);
}

/* The tag comes from the bytes alone, so every node gives the same. */
static void respond_found(struct exchange *exchange, covey_value *entry) {
    covey_bytes value = entry_value(entry);
    XXH128_hash_t hash = XXH3_128bits(value.data, value.size);
    char tag[40];
    snprintf(tag, sizeof tag, "\"%016" PRIx64 "%016" PRIx64 "\"", hash.high64, hash.low64);
    struct MHD_Response *response = MHD_create_response_from_buffer_with_free_callback_cls(
        value.size, (void *)value.data, release_value, entry);
    if (response)
        entry_retain(entry);
    respond(exchange, client_has(exchange, tag) ? MHD_HTTP_NOT_MODIFIED : MHD_HTTP_OK,
            "application/octet-stream", response);
    respond_header(exchange, MHD_HTTP_HEADER_ETAG, tag);
}

void respond_value(struct exchange *exchange) {
    const struct answer *answer = &exchange->answer;
    covey_error error;
    if (answer_failed(answer)) {
        respond_status(exchange, 0, answer->status, answer_message(answer));
        return;
    }
    if (exchange_hold(exchange, BODY_OUT, answer_value_size(answer), &error) != COVEY_OK) {
        respond_error(exchange, &error);
        return;
    }
    if (answer->status == COVEY_OK)
        respond_found(exchange, answer->entry);
    else
        respond_status(exchange, 0, COVEY_NOT_FOUND, covey_text("there is no such key"));
    add_cache_status(exchange, answer);
}

static void put_value(struct buffer *json, const struct answer *answer, micros now) {
    covey_bytes value = entry_value(answer->entry);
    buffer_print(json, ",\"stale\":%s,\"ttl_ms\":", answer->stale ? "true" : "false");
    if (answer->expires == NEVER)
        buffer_print(json, "null");
    else
        buffer_print(json, "%" PRId64, time_left(answer->expires, now) / MILLISECOND);
    buffer_print(json, ",\"size\":%zu,\"preview\":", value.size);
    json_put_string(json, bytes_of(value.data, LESSER(value.size, PREVIEW_BYTES)));
}

void respond_lookup(struct exchange *exchange) {
    const struct answer *answer = &exchange->answer;
    struct buffer json = {0};
    buffer_print(&json, "{\"status\":\"%s\",\"owner\":", covey_status_name(answer->status));
    json_put_string(&json,
                    covey_text(cache_owner(exchange->group, buffer_bytes(&exchange->key)).text));
    if (answer_failed(answer)) {
        buffer_print(&json, ",\"message\":");
        json_put_string(&json, answer_message(answer));
    } else {
        buffer_print(&json, ",\"via\":\"%s\"", via_name(answer->via));
    }
    if (answer->status == COVEY_OK)
        put_value(&json, answer, exchange->context->work.now);
    buffer_print(&json, "}");
    respond_json(exchange, &json);
}
