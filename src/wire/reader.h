/* Decoding msgpack that nobody vouches for. A reader is used by one thread at a time. */
#ifndef COVEY_WIRE_READER_H
#define COVEY_WIRE_READER_H

#include "base/bytes.h"

#include <msgpack.h>

/* A zeroed reader is ready. Decoding a small frame allocates nothing after the first time. */
struct reader {
    msgpack_zone *zone;
};

void reader_free(struct reader *reader);

/* Decodes a frame that holds exactly one msgpack value. The result points into the frame and the
 * reader, and lasts until the reader's next use. Gives COVEY_BAD_REQUEST, COVEY_TOO_LARGE for too
 * many items, or COVEY_OVERLOADED. */
covey_status reader_decode(struct reader *reader, covey_bytes frame, msgpack_object *root,
                           covey_error *error);

/* Scratch memory that lasts as long as what was last decoded, or NULL. */
void *reader_scratch(struct reader *reader, size_t size);

/* The accessors take NULL and give false or NULL for it, as they do for another type, so they
 * chain: read_uint(read_field(read_item(root, 3), "ttl_ms"), &ttl). */

static inline bool read_is(const msgpack_object *object, msgpack_object_type type) {
    return object && object->type == type;
}

/* The length of an array, or 0. */
static inline size_t read_length(const msgpack_object *array) {
    return read_is(array, MSGPACK_OBJECT_ARRAY) ? array->via.array.size : 0;
}

static inline const msgpack_object *read_item(const msgpack_object *array, size_t index) {
    return index < read_length(array) ? &array->via.array.ptr[index] : NULL;
}

const msgpack_object *read_field(const msgpack_object *map, const char *name);

/* A str or a bin. */
static inline bool read_bytes(const msgpack_object *object, covey_bytes *bytes) {
    if (read_is(object, MSGPACK_OBJECT_STR))
        *bytes = bytes_of(object->via.str.ptr, object->via.str.size);
    else if (read_is(object, MSGPACK_OBJECT_BIN))
        *bytes = bytes_of(object->via.bin.ptr, object->via.bin.size);
    else
        return false;
    return true;
}

static inline bool read_uint(const msgpack_object *object, uint64_t *value) {
    if (!read_is(object, MSGPACK_OBJECT_POSITIVE_INTEGER))
        return false;
    *value = object->via.u64;
    return true;
}

/* A map's unsigned integer, or 0 if it has none of that name. */
static inline uint64_t read_count(const msgpack_object *map, const char *name) {
    uint64_t count = 0;
    read_uint(read_field(map, name), &count);
    return count;
}

/* True only for the value true. */
static inline bool read_flag(const msgpack_object *object) {
    return read_is(object, MSGPACK_OBJECT_BOOLEAN) && object->via.boolean;
}

/* What a node may be called: UTF-8 with no NUL, from 1 to LIMIT_NAME bytes. */
bool read_name(const msgpack_object *object, covey_bytes *name);
/* An array of at most LIMIT_NAMES of those. */
bool are_names(const msgpack_object *array);
/* Adds them to `*names`. False if the array is anything else, or memory runs out. */
bool read_names(const msgpack_object *array, covey_names **names);
/* True if the array, which repeats no name, has just those. What is not an array is empty. */
bool names_are(const covey_names *names, const msgpack_object *array);

#endif
