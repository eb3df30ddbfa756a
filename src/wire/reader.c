/* msgpack-c reserves memory for an array as soon as it reads the header, and has no limits. So a
 * frame is measured first, and reaches msgpack-c only if it holds all that it declares. */
#include "wire/reader.h"

#include "base/bounds.h"
#include "base/names.h"
#include "base/status.h"

enum {
    MOST_ITEMS = 1 << 17,
    MOST_DEPTH = 16,
    ZONE_BYTES = 8192,
};

/* What follows a first byte from 0xC0 to 0xDF: a length of `width` bytes, `fixed` bytes more, and
 * then for each unit of that length one byte, or `items` values. */
static const struct {
    uint8_t width, fixed, items;
} formats[32] = {
    [0x04] = {1, 0, 0}, [0x05] = {2, 0, 0},  [0x06] = {4, 0, 0}, /* bin */
    [0x07] = {1, 1, 0}, [0x08] = {2, 1, 0},  [0x09] = {4, 1, 0}, /* ext */
    [0x0A] = {0, 4, 0}, [0x0B] = {0, 8, 0},                      /* float */
    [0x0C] = {0, 1, 0}, [0x0D] = {0, 2, 0},  [0x0E] = {0, 4, 0},
    [0x0F] = {0, 8, 0}, /* uint */
    [0x10] = {0, 1, 0}, [0x11] = {0, 2, 0},  [0x12] = {0, 4, 0},
    [0x13] = {0, 8, 0},                                          /* int */
    [0x14] = {0, 2, 0}, [0x15] = {0, 3, 0},  [0x16] = {0, 5, 0}, /* fixext */
    [0x17] = {0, 9, 0}, [0x18] = {0, 17, 0},                     /* fixext */
    [0x19] = {1, 0, 0}, [0x1A] = {2, 0, 0},  [0x1B] = {4, 0, 0}, /* str */
    [0x1C] = {2, 0, 1}, [0x1D] = {4, 0, 1},  [0x1E] = {2, 0, 2},
    [0x1F] = {4, 0, 2}, /* array, map */
};

/* Moves `*at` past one value, or past a container's header, and returns how many values the
 * container holds. `*at` ends up beyond the frame if the frame is too short. */
static uint64_t step(const uint8_t *data, size_t size, uint64_t *at) {
    uint8_t first = data[(*at)++];
    if (first < 0x80 || first >= 0xE0)
        return 0;
    if (first < 0xA0)
        return (uint64_t)(first & 0x0F) << (first < 0x90);
    if (first < 0xC0) {
        *at += first & 0x1F;
        return 0;
    }
    uint64_t length = 0;
    for (int i = 0; i < formats[first - 0xC0].width; i++, (*at)++)
        length = length << 8 | (*at < size ? data[*at] : 0);
    uint8_t items = formats[first - 0xC0].items;
    *at += formats[first - 0xC0].fixed + (items ? 0 : length);
    return length * items;
}

static covey_status measure(covey_bytes frame, covey_error *error) {
    uint64_t left[MOST_DEPTH + 1] = {1};
    uint64_t total = 0;
    uint64_t at = 0;
    for (int depth = 0; depth >= 0;) {
        uint64_t items = at < frame.size ? step(frame.data, frame.size, &at) : UINT64_MAX;
        if (at > frame.size || items > frame.size - at)
            return FAIL(error, COVEY_BAD_REQUEST, "the frame ends before its msgpack value does");
        total += items;
        left[depth]--;
        if (items && depth == MOST_DEPTH)
            return FAIL(error, COVEY_BAD_REQUEST, "msgpack is nested more than %d deep",
                        MOST_DEPTH);
        if (total > MOST_ITEMS)
            return FAIL(error, COVEY_TOO_LARGE, "the frame has more than %d items", MOST_ITEMS);
        if (items)
            left[++depth] = items;
        while (depth >= 0 && left[depth] == 0)
            depth--;
    }
    if (at < frame.size)
        return FAIL(error, COVEY_BAD_REQUEST, "the frame goes on after its msgpack value");
    return COVEY_OK;
}

covey_status reader_decode(struct reader *reader, covey_bytes frame, msgpack_object *root,
                           covey_error *error) {
    covey_status status = measure(frame, error);
    if (status != COVEY_OK)
        return status;
    if (reader->zone)
        msgpack_zone_clear(reader->zone);
    else
        reader->zone = msgpack_zone_new(ZONE_BYTES);
    if (!reader->zone)
        return FAIL_MEMORY(error);
    switch (msgpack_unpack(frame.data, frame.size, NULL, reader->zone, root)) {
    case MSGPACK_UNPACK_SUCCESS:
        return COVEY_OK;
    case MSGPACK_UNPACK_NOMEM_ERROR:
        return FAIL_MEMORY(error);
    default:
        return FAIL(error, COVEY_BAD_REQUEST, "the frame is not msgpack");
    }
}

void *reader_scratch(struct reader *reader, size_t size) {
    return msgpack_zone_malloc(reader->zone, size);
}

void reader_free(struct reader *reader) {
    if (reader->zone)
        msgpack_zone_free(reader->zone);
    reader->zone = NULL;
}

const msgpack_object *read_field(const msgpack_object *map, const char *name) {
    if (!read_is(map, MSGPACK_OBJECT_MAP))
        return NULL;
    covey_bytes wanted = covey_text(name);
    for (uint32_t i = 0; i < map->via.map.size; i++) {
        covey_bytes key;
        if (read_bytes(&map->via.map.ptr[i].key, &key) && bytes_equal(key, wanted))
            return &map->via.map.ptr[i].val;
    }
    return NULL;
}

bool read_name(const msgpack_object *object, covey_bytes *name) {
    return read_bytes(object, name) && name->size > 0 && name->size <= LIMIT_NAME &&
           bytes_are_utf8(*name) && !memchr(name->data, 0, name->size);
}

bool are_names(const msgpack_object *array) {
    bool valid = read_is(array, MSGPACK_OBJECT_ARRAY) && read_length(array) <= LIMIT_NAMES;
    covey_bytes name;
    for (size_t i = 0; valid && i < read_length(array); i++)
        valid = read_name(read_item(array, i), &name);
    return valid;
}

bool read_names(const msgpack_object *array, covey_names **names) {
    bool whole = are_names(array);
    covey_bytes name;
    for (size_t i = 0; whole && i < read_length(array); i++)
        whole = read_bytes(read_item(array, i), &name) && names_add(names, name);
    return whole;
}

bool names_are(const covey_names *names, const msgpack_object *array) {
    bool same = covey_names_count(names) == read_length(array);
    covey_bytes name;
    for (size_t i = 0; same && i < read_length(array); i++)
        same = read_bytes(read_item(array, i), &name) && names_contain(names, name);
    return same;
}
