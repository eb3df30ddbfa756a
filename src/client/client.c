/* The client's operations: each writes its request and reads its result. */
#include "client/call.h"

#include "store/entry.h"
#include "wire/json.h"

#include <stdlib.h>

static struct buffer *begin_in_group(covey_client *client, enum call_kind kind,
                                     const char *operation, const char *group, size_t arguments) {
    struct buffer *request = call_begin(client, kind, operation, 1 + arguments);
    put_bin(request, covey_text(group));
    return request;
}

static void put_keys(struct buffer *request, const covey_bytes *keys, size_t count) {
    put_array(request, count);
    for (size_t i = 0; i < count; i++)
        put_bin(request, keys[i]);
}

static covey_status take_value(covey_client *client, const msgpack_object *object,
                               covey_value **value, covey_error *error) {
    covey_bytes bytes;
    if (!read_bytes(object, &bytes))
        return call_fail_malformed(client, error);
    *value = entry_new(bytes_of(NULL, 0), bytes);
    return *value ? COVEY_OK : FAIL_MEMORY(error);
}

covey_status covey_client_get(covey_client *client, const char *group, covey_bytes key,
                              covey_value **value, covey_error *error) {
    *value = NULL;
    put_bin(begin_in_group(client, CALL_GET, "get", group, 1), key);
    call_options(client, 0);
    const msgpack_object *result;
    covey_status status = call_send(client, &result, error);
    return call_end(client, status == COVEY_OK ? take_value(client, result, value, error) : status);
}

static covey_status take_item(covey_client *client, const msgpack_object *item,
                              covey_result *result, covey_error *error) {
    covey_bytes name;
    covey_bytes message;
    if (read_is(item, MSGPACK_OBJECT_NIL)) {
        result->status = COVEY_NOT_FOUND;
        return COVEY_OK;
    }
    if (!read_bytes(read_item(item, 0), &name) || !read_bytes(read_item(item, 1), &message))
        return take_value(client, item, &result->value, error);
    if (!status_parse(name, &result->status) || result->status == COVEY_OK)
        result->status = COVEY_UNAVAILABLE;
    result->message = bytes_duplicate(message);
    return result->message ? COVEY_OK : FAIL_MEMORY(error);
}

covey_status covey_client_get_many(covey_client *client, const char *group, const covey_bytes *keys,
                                   size_t key_count, covey_result *results, covey_error *error) {
    for (size_t i = 0; i < key_count; i++)
        results[i] = (covey_result){.status = COVEY_OK};
    put_keys(begin_in_group(client, CALL_GET_MANY, "mget", group, 1), keys, key_count);
    call_options(client, 0);
    const msgpack_object *items;
    covey_status status = call_send(client, &items, error);
    if (status == COVEY_OK && read_length(items) != key_count)
        status = call_fail_malformed(client, error);
    for (size_t i = 0; i < key_count && status == COVEY_OK; i++)
        status = take_item(client, read_item(items, i), &results[i], error);
    if (status != COVEY_OK) {
        covey_results_release(results, key_count);
        for (size_t i = 0; i < key_count; i++)
            results[i].status = status;
    }
    return call_end(client, status);
}

void covey_results_release(covey_result *results, size_t count) {
    for (size_t i = 0; i < count; i++) {
        covey_value_release(results[i].value);
        free(results[i].message);
        results[i].value = NULL;
        results[i].message = NULL;
    }
}

static covey_status send_write(covey_client *client, covey_names **unreached, covey_error *error) {
    const msgpack_object *result;
    covey_names *names = NULL;
    covey_status status = call_send(client, &result, error);
    if (status == COVEY_OK && !read_names(read_field(result, "unreached"), &names))
        status = call_fail_malformed(client, error);
    if (status != COVEY_OK || !unreached) {
        covey_names_destroy(names);
        names = NULL;
    }
    if (unreached)
        *unreached = names;
    return call_end(client, status);
}

covey_status covey_client_set(covey_client *client, const char *group, covey_bytes key,
                              covey_bytes value, uint64_t ttl_ms, covey_names **unreached,
                              covey_error *error) {
    struct buffer *request = begin_in_group(client, CALL_SET, "set", group, 2);
    put_bin(request, key);
    put_bin(request, value);
    call_options(client, ttl_ms ? 1 : 0);
    if (ttl_ms)
        put_uint_field(request, "ttl_ms", ttl_ms);
    return send_write(client, unreached, error);
}

covey_status covey_client_delete(covey_client *client, const char *group, const covey_bytes *keys,
                                 size_t key_count, covey_names **unreached, covey_error *error) {
    put_keys(begin_in_group(client, CALL_INVALIDATE, "delete", group, 1), keys, key_count);
    call_options(client, 0);
    return send_write(client, unreached, error);
}

covey_status covey_client_flush(covey_client *client, const char *group, covey_names **unreached,
                                covey_error *error) {
    begin_in_group(client, CALL_INVALIDATE, "flush", group, 0);
    call_options(client, 0);
    return send_write(client, unreached, error);
}

covey_status covey_client_ping(covey_client *client, covey_error *error) {
    const msgpack_object *result;
    call_begin(client, CALL_QUERY, "ping", 0);
    return call_end(client, call_send(client, &result, error));
}

static covey_status query_as_json(covey_client *client, const char *operation, char **json,
                                  covey_error *error) {
    *json = NULL;
    const msgpack_object *result;
    call_begin(client, CALL_QUERY, operation, 0);
    covey_status status = call_send(client, &result, error);
    if (status != COVEY_OK)
        return call_end(client, status);
    struct buffer text = {0};
    json_put_msgpack(&text, result);
    buffer_append(&text, "", 1);
    if (text.failed) {
        buffer_free(&text);
        status = FAIL_MEMORY(error);
    }
    *json = text.data;
    return call_end(client, status);
}

covey_status covey_client_stats(covey_client *client, char **json, covey_error *error) {
    return query_as_json(client, "stats", json, error);
}

covey_status covey_client_cluster(covey_client *client, char **json, covey_error *error) {
    return query_as_json(client, "cluster", json, error);
}
