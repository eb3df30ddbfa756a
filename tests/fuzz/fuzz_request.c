/* A client's frame: decoding it, its keys, the id for a refusal, and printing it as JSON. */
#include "fuzz/fuzz.h"

#include "base/bounds.h"
#include "wire/json.h"
#include "wire/request.h"

#include <math.h>
#include <stdlib.h>

static void add_seed(struct corpus *corpus, covey_bytes frame) {
    struct buffer seed = {0};
    buffer_append(&seed, frame.data, frame.size);
    corpus_add(corpus, &seed);
}

void fuzz_prepare(struct corpus *corpus) {
    corpus_add_vectors(corpus, "request_hex", LITERAL(""));
    add_seed(corpus, LITERAL("\225\315\1\0\243get\241g\377\202\244meta\303\252timeout_ms\5"));
    add_seed(corpus, LITERAL("\223\1\244ping\201\246ttl_ms\312\100\100\0\0"));
    /* A mutation seldom widens a number, so these are as wide as can be. */
    add_seed(corpus, LITERAL("\223\1\244ping\202\252timeout_ms\317\0\0\0\0\0\0\0\1"
                             "\246ttl_ms\313\100\0\0\0\0\0\0\0"));
    add_seed(corpus, LITERAL("\224\317\0\0\0\0\0\0\0\1\243get\241g\323\200\0\0\0\0\0\0\0"));
    add_seed(corpus, LITERAL("\226\1\244swap\241g\241k\300\241v"));
    add_seed(corpus, LITERAL("\226\1\245renew\241g\241k\304\01012345678\201\247hold_ms\5"));
    add_seed(corpus, LITERAL("\224\1\245lease\313\100\0\0\0\0\0\0\0\2"));
    corpus_add_strs(
        corpus,
        "get mget set delete flush stats cluster ping claim renew fill release swap meta timeout_ms ttl_ms hold_ms goodbye lease end_lease at_once");
}

static bool lies_in(covey_bytes part, covey_bytes frame) {
    uintptr_t offset = (uintptr_t)part.data - (uintptr_t)frame.data;
    return part.size == 0 || (offset < frame.size && part.size <= frame.size - offset);
}

static void check_key(const struct request *request, size_t index, covey_bytes frame) {
    const msgpack_object *given = &request->keys[index];
    struct key_text text;
    covey_bytes key;
    covey_error error;
    covey_status status = request_key(request, index, &text, &key, &error);
    if (status != COVEY_OK) {
        check_error(&error, status);
        return;
    }
    assert_in_range(key.size, 1, LIMIT_KEY);
    if (given->type == MSGPACK_OBJECT_POSITIVE_INTEGER)
        assert_int_equal(strtoull(key.data, NULL, 10), given->via.u64);
    else if (given->type == MSGPACK_OBJECT_NEGATIVE_INTEGER)
        assert_int_equal(strtoll(key.data, NULL, 10), given->via.i64);
    else
        assert_true(lies_in(key, frame));
}

static void check_request(const msgpack_object *root, covey_bytes frame) {
    struct request request;
    covey_error error;
    covey_status status = request_decode(root, &request, &error);
    uint64_t id;
    if (request_salvage_id(frame, &id))
        assert_true(request.has_id && request.id == id);
    if (status != COVEY_OK) {
        assert_true(status == COVEY_BAD_REQUEST || status == COVEY_TOO_LARGE);
        check_error(&error, status);
        return;
    }
    covey_bytes op = {0};
    assert_true(request.has_id && read_bytes(read_item(root, 1), &op));
    assert_bytes(op, covey_text(op_name(request.op)));
    assert_true(lies_in(request.group, frame) && lies_in(request.value, frame));
    assert_in_range(request.timeout, MILLISECOND, LIMIT_TIMEOUT);
    assert_in_range(request.ttl, 0, NEVER);
    assert_in_range(request.hold, MILLISECOND, LIMIT_TIMEOUT);
    assert_true(!read_token(request.condition) || request.condition->via.bin.size == 8);
    if (request.op == OP_MGET || request.op == OP_DELETE)
        assert_in_range(request.key_count, 0, LIMIT_KEYS);
    else
        assert_int_equal(request.key_count, request.op == OP_GET || request.op == OP_SET ||
                                                (request.op >= OP_CLAIM && request.op <= OP_SWAP));
    for (size_t i = 0; i < request.key_count; i++)
        check_key(&request, i, frame);
}

/* cJSON must read back the same shape, the same floats and the same text. */
static void check_same(const msgpack_object *object, const cJSON *json) {
    covey_bytes text;
    if (object->type == MSGPACK_OBJECT_ARRAY || object->type == MSGPACK_OBJECT_MAP) {
        bool is_map = object->type == MSGPACK_OBJECT_MAP;
        uint32_t at = 0;
        assert_true(is_map ? cJSON_IsObject(json) : cJSON_IsArray(json));
        assert_int_equal(cJSON_GetArraySize(json),
                         is_map ? object->via.map.size : object->via.array.size);
        for (const cJSON *item = json->child; item; item = item->next, at++)
            check_same(is_map ? &object->via.map.ptr[at].val : &object->via.array.ptr[at], item);
    } else if (object->type == MSGPACK_OBJECT_FLOAT32 || object->type == MSGPACK_OBJECT_FLOAT64) {
        assert_true(isnan(object->via.f64) ? cJSON_IsNull(json)
                                           : json->valuedouble == object->via.f64);
    } else if (read_bytes(object, &text) && bytes_are_utf8(text)) {
        assert_bytes(covey_text(json->valuestring),
                     bytes_of(text.data, text.size ? strnlen(text.data, text.size) : 0));
    }
}

static void check_json(const msgpack_object *root) {
    struct buffer text = {0};
    json_put_msgpack(&text, root);
    assert_true(!text.failed && bytes_are_utf8(buffer_bytes(&text)));
    size_t controls = 0; /* cJSON lets them pass */
    for (size_t i = 0; i < text.size; i++)
        controls += (uint8_t)text.data[i] < 0x20;
    assert_int_equal(controls, 0);
    buffer_append(&text, "", 1);
    cJSON *json = cJSON_ParseWithOpts(text.data, NULL, true);
    assert_non_null(json);
    if (json)
        check_same(root, json);
    cJSON_Delete(json);
    buffer_free(&text);
}

void fuzz_try(covey_bytes input) {
    struct reader reader = {0};
    msgpack_object root;
    covey_error error;
    covey_status status = reader_decode(&reader, input, &root, &error);
    if (status == COVEY_OK) {
        check_request(&root, input);
        check_json(&root);
        /* A frame holds exactly one value, so no part of it is a frame. */
        assert_int_equal(reader_decode(&reader, bytes_of(input.data, input.size - 1), &root, NULL),
                         COVEY_BAD_REQUEST);
    } else {
        uint64_t id;
        assert_true(status == COVEY_BAD_REQUEST || status == COVEY_TOO_LARGE);
        check_error(&error, status);
        assert_true(!request_salvage_id(input, &id) || input.size >= 2);
    }
    reader_free(&reader);
}
