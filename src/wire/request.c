#include "wire/request.h"

#include "wire/writer.h"

#include "base/bounds.h"
#include "base/status.h"

#include <endian.h>
#include <inttypes.h>
#include <stdio.h>

static const struct {
    const char *name;
    size_t name_size;
    size_t argument_count;
    const char *arguments;
} ops[OP_COUNT] = {
    [OP_GET] = {"get", 3, 2, ", group, key"},
    [OP_MGET] = {"mget", 4, 2, ", group, [key...]"},
    [OP_SET] = {"set", 3, 3, ", group, key, value"},
    [OP_DELETE] = {"delete", 6, 2, ", group, key or [key...]"},
    [OP_FLUSH] = {"flush", 5, 1, ", group"},
    [OP_STATS] = {"stats", 5, 0, ""},
    [OP_CLUSTER] = {"cluster", 7, 0, ""},
    [OP_PING] = {"ping", 4, 0, ""},
    [OP_CLAIM] = {"claim", 5, 2, ", group, key"},
    [OP_RENEW] = {"renew", 5, 3, ", group, key, token"},
    [OP_FILL] = {"fill", 4, 4, ", group, key, token, value"},
    [OP_RELEASE] = {"release", 7, 3, ", group, key, token"},
    [OP_SWAP] = {"swap", 4, 4, ", group, key, expected, value"},
    [OP_LEASE] = {"lease", 5, 2, ", lease or nil, serial"},
    [OP_END_LEASE] = {"end_lease", 9, 1, ", lease"},
};

const char *op_name(enum op op) {
    return ops[op].name;
}

bool routing_id_is_of_cache(covey_bytes routing_id) {
    size_t size = sizeof CACHE_ID_PREFIX - 1;
    return routing_id.size > size && memcmp(routing_id.data, CACHE_ID_PREFIX, size) == 0;
}

/* A positive number of milliseconds. Some languages send whole numbers as floats. */
static covey_status decode_ms(const msgpack_object *options, const char *name, micros *duration,
                              covey_error *error) {
    const msgpack_object *option = read_field(options, name);
    if (!option || option->type == MSGPACK_OBJECT_NIL)
        return COVEY_OK;
    uint64_t ms = 0;
    bool is_float =
        option->type == MSGPACK_OBJECT_FLOAT64 || option->type == MSGPACK_OBJECT_FLOAT32;
    if (is_float && option->via.f64 >= 1)
        ms = option->via.f64 < 0x1p63 ? (uint64_t)option->via.f64 : UINT64_MAX;
    read_uint(option, &ms);
    if (ms == 0)
        return FAIL(error, COVEY_BAD_REQUEST, "%s must be a number, at least 1", name);
    *duration = micros_from_ms(ms);
    return COVEY_OK;
}

static covey_status decode_flag(const msgpack_object *options, const char *name, bool *flag,
                                covey_error *error) {
    const msgpack_object *option = read_field(options, name);
    if (option && option->type != MSGPACK_OBJECT_BOOLEAN && option->type != MSGPACK_OBJECT_NIL)
        return FAIL(error, COVEY_BAD_REQUEST, "%s must be true or false", name);
    *flag = read_flag(option);
    return COVEY_OK;
}

/* Nil, like no number at all, reads as 0. */
static covey_status decode_number(const msgpack_object *object, const char *name, uint64_t *number,
                                  covey_error *error) {
    if (!object || object->type == MSGPACK_OBJECT_NIL || read_uint(object, number))
        return COVEY_OK;
    double real = object->via.f64;
    if (object->type != MSGPACK_OBJECT_FLOAT64 || !(real >= 0 && real < 0x1p53) ||
        real != (double)(uint64_t)real)
        return FAIL(error, COVEY_BAD_REQUEST, "%s must be an unsigned integer or nil", name);
    *number = (uint64_t)real;
    return COVEY_OK;
}

/* Unknown options are ignored, so that a newer client works with an older node. */
static covey_status decode_options(const msgpack_object *options, struct request *request,
                                   covey_error *error) {
    covey_status status = decode_flag(options, "meta", &request->meta, error);
    if (status == COVEY_OK)
        status = decode_ms(options, "timeout_ms", &request->timeout, error);
    if (status == COVEY_OK)
        status = decode_ms(options, "ttl_ms", &request->ttl, error);
    if (status == COVEY_OK && (request->op == OP_CLAIM || request->op == OP_RENEW))
        status = decode_ms(options, "hold_ms", &request->hold, error);
    if (status == COVEY_OK &&
        (request->op == OP_GET || request->op == OP_MGET || request->op == OP_CLAIM))
        status = decode_number(read_field(options, "lease"), "lease", &request->lease, error);
    if (status == COVEY_OK && request->op == OP_MGET)
        status = decode_flag(options, "at_once", &request->at_once, error);
    if (status == COVEY_OK && request->op == OP_PING)
        status = decode_flag(options, "goodbye", &request->goodbye, error);
    request->timeout = LESSER(request->timeout, LIMIT_TIMEOUT);
    request->hold = LESSER(request->hold, LIMIT_TIMEOUT);
    return status;
}

/* What follows the key. */
static covey_status decode_operands(const msgpack_object *root, struct request *request,
                                    covey_error *error) {
    bool is_swap = request->op == OP_SWAP;
    covey_bytes bytes;
    if (request->op != OP_SET) {
        request->condition = read_item(root, 4);
        if (!read_bytes(request->condition, &bytes) &&
            !(is_swap && read_is(request->condition, MSGPACK_OBJECT_NIL)))
            return FAIL(error, COVEY_BAD_REQUEST, "%s",
                        is_swap ? "what a swap expects must be a str, a bin or nil"
                                : "the token must be the bin that the claim gave");
    }
    if (request->op == OP_RENEW || request->op == OP_RELEASE)
        return COVEY_OK;
    const msgpack_object *value = read_item(root, request->condition ? 5 : 4);
    request->has_value = read_bytes(value, &request->value);
    if (!request->has_value && !(is_swap && read_is(value, MSGPACK_OBJECT_NIL)))
        return FAIL(error, COVEY_BAD_REQUEST, "the value must be %s",
                    is_swap ? "a str, a bin or nil" : "a str or a bin");
    return COVEY_OK;
}

static covey_status decode_lease(const msgpack_object *root, struct request *request,
                                 covey_error *error) {
    covey_status status = decode_number(read_item(root, 2), "the lease", &request->lease, error);
    return status == COVEY_OK && request->op == OP_LEASE
               ? decode_number(read_item(root, 3), "the serial", &request->serial, error)
               : status;
}

static covey_status decode_arguments(const msgpack_object *root, struct request *request,
                                     covey_error *error) {
    size_t count = ops[request->op].argument_count;
    if (request->op == OP_LEASE || request->op == OP_END_LEASE)
        return decode_lease(root, request, error);
    if (count >= 1 && !read_bytes(read_item(root, 2), &request->group))
        return FAIL(error, COVEY_BAD_REQUEST, "the group must be a str or a bin");
    if (count >= 3 && decode_operands(root, request, error) != COVEY_OK)
        return COVEY_BAD_REQUEST;
    if (count < 2)
        return COVEY_OK;

    request->keys = read_item(root, 3);
    request->key_count = 1;
    bool is_list = read_is(request->keys, MSGPACK_OBJECT_ARRAY);
    if (request->op == OP_MGET && !is_list)
        return FAIL(error, COVEY_BAD_REQUEST, "mget takes an array of keys");
    if (is_list && (request->op == OP_MGET || request->op == OP_DELETE)) {
        request->key_count = read_length(request->keys);
        request->keys = read_item(request->keys, 0);
    }
    if (request->key_count > LIMIT_KEYS)
        return FAIL(error, COVEY_TOO_LARGE, "the request has %zu keys, and the most is %zu",
                    request->key_count, LIMIT_KEYS);
    return COVEY_OK;
}

covey_status request_decode(const msgpack_object *root, struct request *request,
                            covey_error *error) {
    *request = (struct request){.timeout = DEFAULT_TIMEOUT, .hold = DEFAULT_HOLD};
    request->has_id = read_uint(read_item(root, 0), &request->id);
    covey_bytes op;
    if (!request->has_id || !read_bytes(read_item(root, 1), &op))
        return FAIL(error, COVEY_BAD_REQUEST,
                    "a request is [id, op, ...], with an unsigned integer and a str");
    while (!bytes_equal(op, bytes_of(ops[request->op].name, ops[request->op].name_size))) {
        if (++request->op == OP_COUNT)
            return FAIL(error, COVEY_BAD_REQUEST, "there is no operation %s", quote(op).text);
    }

    size_t least = 2 + ops[request->op].argument_count;
    const msgpack_object *options = read_item(root, least);
    if (read_length(root) < least || read_length(root) > least + 1 ||
        (options && options->type != MSGPACK_OBJECT_MAP && options->type != MSGPACK_OBJECT_NIL))
        return FAIL(error, COVEY_BAD_REQUEST, "the request should be [id, \"%s\"%s, {options}?]",
                    ops[request->op].name, ops[request->op].arguments);
    covey_status status = decode_arguments(root, request, error);
    return status == COVEY_OK && options ? decode_options(options, request, error) : status;
}

bool request_salvage_id(covey_bytes frame, uint64_t *id) {
    const uint8_t *data = frame.data;
    if (frame.size < 2 || data[0] <= 0x90 || data[0] > 0x9F) /* every request is a fixarray */
        return false;
    *id = data[1];
    if (data[1] < 0xCC || data[1] > 0xCF) /* uint 8 to uint 64 */
        return data[1] < 0x80;
    size_t end = 2 + ((size_t)1 << (data[1] - 0xCC));
    *id = 0;
    for (size_t at = 2; at < LESSER(end, frame.size); at++)
        *id = *id << 8 | data[at];
    return end <= frame.size;
}

void put_token(struct buffer *buffer, uint64_t token) {
    put_bin(buffer, bytes_of(&(uint64_t){htobe64(token)}, sizeof token));
}

uint64_t read_token(const msgpack_object *object) {
    covey_bytes bytes;
    uint64_t token = 0;
    if (read_bytes(object, &bytes) && bytes.size == sizeof token)
        memcpy(&token, bytes.data, sizeof token);
    return be64toh(token);
}

covey_status key_check(covey_bytes key, covey_error *error) {
    if (key.size == 0)
        return FAIL(error, COVEY_BAD_REQUEST, "the key is empty");
    if (key.size > LIMIT_KEY)
        return FAIL(error, COVEY_TOO_LARGE, "the key has %zu bytes, and the most is %zu", key.size,
                    LIMIT_KEY);
    return COVEY_OK;
}

covey_status request_key(const struct request *request, size_t index, struct key_text *text,
                         covey_bytes *key, covey_error *error) {
    const msgpack_object *object = &request->keys[index];
    if (read_bytes(object, key))
        return key_check(*key, error);
    if (object->type == MSGPACK_OBJECT_POSITIVE_INTEGER)
        snprintf(text->digits, sizeof text->digits, "%" PRIu64, object->via.u64);
    else if (object->type == MSGPACK_OBJECT_NEGATIVE_INTEGER)
        snprintf(text->digits, sizeof text->digits, "%" PRId64, object->via.i64);
    else
        return FAIL(error, COVEY_BAD_REQUEST, "a key must be a str, a bin or an integer");
    *key = covey_text(text->digits);
    return COVEY_OK;
}
