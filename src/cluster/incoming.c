#include "cluster/incoming.h"

#include "cache/cache.h"

#include <stdlib.h>

void incoming_reply(const struct incoming_call *incoming, struct buffer *frame) {
    incoming->path->send(incoming->path, frame);
    incoming->path->release(incoming->path);
}

void incoming_reply_flag(const struct incoming_call *incoming, const char *name, bool value) {
    struct buffer frame = {0};
    reply_begin(&frame, &incoming->request->id, COVEY_OK);
    put_map(&frame, 1);
    put_bool_field(&frame, name, value);
    incoming_reply(incoming, &frame);
}

void incoming_refuse(const struct incoming_call *incoming, covey_status status,
                     const char *message) {
    struct buffer frame = {0};
    reply_failure(&frame, &incoming->request->id, status, message);
    incoming_reply(incoming, &frame);
}

struct group *incoming_any_group(const struct incoming_call *incoming) {
    covey_bytes name;
    return read_bytes(read_field(incoming->request->fields, "group"), &name)
               ? cache_any_group(incoming->work->cache, name)
               : NULL;
}

struct group *incoming_group(const struct incoming_call *incoming) {
    struct group *group = incoming_any_group(incoming);
    return group && group_is_open(group) ? group : NULL;
}

bool incoming_keys(const struct incoming_call *incoming, covey_bytes **keys, size_t *count) {
    const msgpack_object *array = read_field(incoming->request->fields, "keys");
    *count = read_length(array);
    *keys = calloc(*count + 1, sizeof **keys);
    if (!*keys) {
        incoming_refuse(incoming, COVEY_OVERLOADED, "out of memory");
        return false;
    }
    for (size_t i = 0; i < *count; i++) {
        if (!read_peer_key(read_item(array, i), &(*keys)[i])) {
            free(*keys);
            incoming_refuse(incoming, COVEY_BAD_REQUEST, "a key is malformed");
            return false;
        }
    }
    return true;
}
