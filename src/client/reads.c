/* get and get_many: the near cache first, and then the keys' owners. */
#include "client/reads.h"

#include "client/leases.h"
#include "client/outcome.h"
#include "client/split.h"
#include "store/entry.h"

#include <stdlib.h>

bool read_near(covey_client *client, const char *group, covey_bytes key, covey_value **value) {
    struct near *near = near_of(client);
    return near && near_get(near, covey_text(group), key, clock_now(), value);
}

covey_status read_run(struct call *call, covey_error *error) {
    call->keeps = near_of(call->client) != NULL;
    if (call->keeps)
        leases_await(call->client, call->key, 1);
    return call_run(call, error);
}

covey_status read_take_value(struct call *call, const msgpack_object *object, covey_value **value,
                             covey_error *error) {
    covey_bytes bytes;
    if (!read_bytes(object, &bytes))
        return call_fail_malformed(call, error);
    *value = entry_new(bytes_of(NULL, 0), bytes);
    return *value ? COVEY_OK : FAIL_MEMORY(error);
}

void read_keep(const struct call *call, size_t index, const char *group, covey_bytes key,
               const covey_value *value) {
    if (!call->near.number)
        return;
    covey_bytes bytes = value ? entry_value(value) : bytes_of(NULL, 0);
    near_keep(&call->near, &call->reply, index, covey_text(group), key, value ? &bytes : NULL);
}

static covey_status fetch(covey_client *client, const char *group, covey_bytes key,
                          covey_value **value, covey_error *error) {
    struct call call;
    call_begin_on_key(&call, client, CALL_GET, "get", group, &key, 0);
    covey_status status = read_run(&call, error);
    if (status == COVEY_OK)
        status = read_take_value(&call, call.reply.result, value, error);
    if (status == COVEY_OK || status == COVEY_NOT_FOUND)
        read_keep(&call, 0, group, key, *value);
    call_free(&call);
    return status;
}

covey_status covey_client_get(covey_client *client, const char *group, covey_bytes key,
                              covey_value **value, covey_error *error) {
    *value = NULL;
    if (read_near(client, group, key, value))
        return outcome_of_read(client, *value ? COVEY_OK : COVEY_NOT_FOUND);
    return outcome_of_read(client, fetch(client, group, key, value, error));
}

static covey_status take_item(const struct split *split, size_t key, covey_result *result,
                              covey_error *error) {
    struct placed_key place = split->places[key];
    struct call *call = &split->calls[place.call];
    if (read_length(call->reply.result) != split->parts[place.call].key_count)
        return call_fail_malformed(call, error);
    const msgpack_object *item = read_item(call->reply.result, place.index);
    covey_bytes name;
    covey_bytes message;
    if (read_bytes(read_item(item, 0), &name) && read_bytes(read_item(item, 1), &message)) {
        if (!status_parse(name, &result->status) || result->status == COVEY_OK)
            result->status = COVEY_UNAVAILABLE;
        result->message = bytes_duplicate(message);
        return result->message ? COVEY_OK : FAIL_MEMORY(error);
    }
    bool is_absent = read_is(item, MSGPACK_OBJECT_NIL);
    result->status = is_absent ? COVEY_NOT_FOUND : COVEY_OK;
    covey_status status = is_absent ? COVEY_OK : read_take_value(call, item, &result->value, error);
    if (status == COVEY_OK)
        read_keep(call, place.index, split->group, split->keys[key], result->value);
    return status;
}

/* The status of a result that the near cache did not give, until a node has. */
#define UNANSWERED COVEY_UNAVAILABLE

/* `keys` are those of the unanswered results, in order. */
static covey_status fetch_many(covey_client *client, const char *group, const covey_bytes *keys,
                               size_t count, covey_result *results, covey_error *error) {
    struct split split = {.kind = CALL_READ,
                          .operation = "mget",
                          .group = group,
                          .keys = keys,
                          .key_count = count,
                          .deadline = clock_now() + client->timeout,
                          .keeps = near_of(client) != NULL};
    if (split.keeps)
        leases_await(client, keys, count);
    covey_status status = split_run(&split, client, error);
    for (size_t i = 0; i < count && status == COVEY_OK; results++) {
        if (results->status == UNANSWERED)
            status = take_item(&split, i++, results, error);
    }
    split_free(&split);
    return status;
}

static covey_status get_many(covey_client *client, const char *group, const covey_bytes *keys,
                             size_t count, covey_result *results, covey_error *error) {
    struct near *near = count <= LIMIT_KEYS ? near_of(client) : NULL; /* or a node refuses it */
    size_t hits = 0;
    micros now = clock_now(); /* a hit must be good at some moment of the call */
    for (size_t i = 0; near && i < count; i++) {
        if (near_get(near, covey_text(group), keys[i], now, &results[i].value)) {
            results[i].status = results[i].value ? COVEY_OK : COVEY_NOT_FOUND;
            hits++;
        }
    }
    if (hits == 0)
        return fetch_many(client, group, keys, count, results, error);
    if (hits == count)
        return COVEY_OK;

    covey_bytes *missed = malloc((count - hits) * sizeof *missed);
    if (!missed)
        return FAIL_MEMORY(error);
    size_t missed_count = 0;
    for (size_t i = 0; i < count; i++) {
        if (results[i].status == UNANSWERED)
            missed[missed_count++] = keys[i];
    }
    covey_status status = fetch_many(client, group, missed, missed_count, results, error);
    free(missed);
    return status;
}

covey_status covey_client_get_many(covey_client *client, const char *group, const covey_bytes *keys,
                                   size_t key_count, covey_result *results, covey_error *error) {
    for (size_t i = 0; i < key_count; i++)
        results[i] = (covey_result){.status = UNANSWERED};
    covey_status status = get_many(client, group, keys, key_count, results, error);
    if (status != COVEY_OK) {
        covey_results_release(results, key_count);
        for (size_t i = 0; i < key_count; i++)
            results[i].status = status;
    }
    return outcome_of_read(client, status);
}

void covey_results_release(covey_result *results, size_t count) {
    for (size_t i = 0; i < count; i++) {
        covey_value_release(results[i].value);
        free(results[i].message);
        results[i].value = NULL;
        results[i].message = NULL;
    }
}
