#include "client/split.h"

#include "client/routes.h"
#include "wire/request.h"

#include <stdlib.h>

/* What a node would refuse as a whole must reach it as a whole. */
static bool may_split(const struct split *split) {
    for (size_t i = 0; split->kind == CALL_INVALIDATE && i < split->key_count; i++) {
        if (!key_is_valid(split->keys[i]))
            return false;
    }
    return split->key_count <= LIMIT_KEYS;
}

/* Returns the number of parts. The keys whose owner is not ready make one. The lock is held. */
static size_t place_keys(struct split *split, covey_client *client) {
    bool routes = may_split(split);
    size_t count = 0;
    for (size_t i = 0; i < split->key_count; i++) {
        const struct server *owner = routes ? routes_owner(client, split->keys[i]) : NULL;
        size_t part = 0;
        while (part < count && split->parts[part].owner != owner)
            part++;
        count += part == count;
        split->parts[part].owner = owner;
        split->places[i] = (struct placed_key){part, split->parts[part].key_count++};
    }
    return GREATER(count, 1);
}

static void write_requests(struct split *split, covey_client *client) {
    for (size_t i = 0; i < split->call_count; i++) {
        struct call *call = &split->calls[i];
        put_array(call_begin(call, client, split->kind, split->operation, split->group, 1),
                  split->parts[i].key_count);
        call->deadline = split->deadline;
        call->keeps = split->keeps;
    }
    for (size_t i = 0; i < split->key_count; i++) {
        size_t part = split->places[i].call;
        put_bin(&split->calls[part].request, split->keys[i]);
        if (split->parts[part].owner)
            split->calls[part].key = &split->keys[i];
    }
}

covey_status split_run(struct split *split, covey_client *client, covey_error *error) {
    split->places = calloc(split->key_count + 1, sizeof *split->places);
    split->parts = calloc(LESSER(split->key_count, LIMIT_KEYS) + 1, sizeof *split->parts);
    if (!split->places || !split->parts)
        return FAIL_MEMORY(error);
    covey_status status = routes_lock(client, error);
    if (status != COVEY_OK)
        return status;
    size_t count = place_keys(split, client);
    pthread_mutex_unlock(&client->lock);
    if (!(split->calls = malloc(count * sizeof *split->calls)))
        return FAIL_MEMORY(error);
    split->call_count = count;
    write_requests(split, client);
    calls_run(split->calls, count);
    for (size_t i = 0; i < count; i++) {
        const struct call *call = &split->calls[i];
        if (call->status != COVEY_OK)
            return FAIL(error, call->status, "%s", call->error.message);
    }
    return COVEY_OK;
}

void split_free(struct split *split) {
    for (size_t i = 0; i < split->call_count; i++)
        call_free(&split->calls[i]);
    free(split->calls);
    free(split->places);
    free(split->parts);
}
