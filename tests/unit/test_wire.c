#include "unit/check.h"
#include "unit/vectors.h"

#include "base/bounds.h"
#include "base/random.h"
#include "transport/lookup.h"
#include "wire/peer.h"
#include "wire/request.h"

static covey_status decode(struct reader *reader, covey_bytes frame, struct request *request,
                           covey_error *error) {
    msgpack_object root;
    covey_status status = reader_decode(reader, frame, &root, error);
    return status == COVEY_OK ? request_decode(&root, request, error) : status;
}

TEST(a_malformed_request_is_refused_with_its_cause) {
    static const char *const cases[][2] = {
        {"", "ends before"},
        {"dd 01 ff ff ff", "ends before"}, /* msgpack-c would reserve 768 MiB for it */
        {"df ff ff ff ff 00", "ends before"},
        {"92 01 db ff ff ff ff", "ends before"},
        {"92 01 a4 70 69 6e 67 00", "goes on after"},
        {"91 91 91 91 91 91 91 91 91 91 91 91 91 91 91 91 91 00", "nested"},
        {"c1", "not msgpack"},
        {"80", "[id, op, ...]"},
        {"92 ff a4 70 69 6e 67", "unsigned integer"},
        {"92 01 a2 0a 78", "no operation \"\\x0ax\""},
        {"93 01 a3 67 65 74 a1 67", "\"get\", group, key"},
        {"94 01 a3 67 65 74 05 a1 6b", "the group must be"},
        {"94 01 a4 6d 67 65 74 a1 67 a1 6b", "array of keys"},
        {"95 01 a3 73 65 74 a1 67 a1 6b c0", "the value must be"},
        {"93 01 a4 70 69 6e 67 81 a6 74 74 6c 5f 6d 73 00", "ttl_ms must be"},
        {"93 01 a4 70 69 6e 67 81 a4 6d 65 74 61 01", "meta must be"},
    };
    struct reader reader = {0};
    for (size_t i = 0; i < COUNT_OF(cases); i++) {
        struct buffer frame = from_hex(cases[i][0]);
        struct request request;
        covey_error error;
        assert_int_equal(decode(&reader, buffer_bytes(&frame), &request, &error),
                         COVEY_BAD_REQUEST);
        assert_contains(error.message, cases[i][1]);
        buffer_free(&frame);
    }
    reader_free(&reader);
}

/* The frame is measured by hand, so the measuring must agree with msgpack-c about every format. */
TEST(whatever_msgpack_c_decodes_whole_is_accepted) {
    struct reader reader = {0};
    msgpack_zone *zone = msgpack_zone_new(4096);
    uint64_t random = 1;
    for (int first = 0; first < 256; first++) {
        for (int round = 0; round < 400; round++) {
            uint8_t frame[40] = {(uint8_t)first};
            size_t size = 1 + (size_t)round % sizeof frame;
            for (size_t i = 1; i < size; i++) /* small, so that the declared lengths may fit */
                frame[i] = i < 4 && round % 3
                               ? 0
                               : random_next(&random) % (i == 1 && first > 0xDB ? 1 : 4);
            msgpack_object root;
            bool huge = first >= 0xDD && first <= 0xDF && (frame[2] || frame[3]);
            bool whole = !huge && msgpack_unpack((char *)frame, size, NULL, zone, &root) ==
                                      MSGPACK_UNPACK_SUCCESS;
            assert_int_equal(reader_decode(&reader, bytes_of(frame, size), &root, NULL) == COVEY_OK,
                             whole);
            msgpack_zone_clear(zone);
        }
    }
    msgpack_zone_free(zone);
    reader_free(&reader);
}

TEST(keys_may_be_integers_and_a_bad_one_fails_alone) {
    /* [1, "mget", "g", [42, -7, "", nil], {"timeout_ms": 250.0, "later": 1}] */
    struct buffer frame = from_hex("95 01 a4 6d 67 65 74 a1 67 94 2a f9 a0 c0 82 aa 74 69 6d 65 6f "
                                   "75 74 5f 6d 73 ca 43 7a 00 00 a5 6c 61 74 65 72 01");
    struct reader reader = {0};
    struct request request = {0};
    struct key_text text;
    covey_bytes key;
    assert_int_equal(decode(&reader, buffer_bytes(&frame), &request, NULL), COVEY_OK);
    assert_int_equal(request.timeout, 250 * MILLISECOND);
    assert_int_equal(request_key(&request, 0, &text, &key, NULL), COVEY_OK);
    assert_bytes(key, LITERAL("42"));
    assert_int_equal(request_key(&request, 1, &text, &key, NULL), COVEY_OK);
    assert_bytes(key, LITERAL("-7"));
    assert_int_equal(request_key(&request, 2, &text, &key, NULL), COVEY_BAD_REQUEST);
    assert_int_equal(request_key(&request, 3, &text, &key, NULL), COVEY_BAD_REQUEST);
    assert_int_equal(key_check(bytes_of("", LIMIT_KEY + 1), NULL), COVEY_TOO_LARGE);
    buffer_free(&frame);
    reader_free(&reader);
}

TEST(a_broken_frame_still_gives_its_id) {
    uint64_t id;
    assert_true(request_salvage_id(LITERAL("\x94\xcd\x01\x02\xdd\xff"), &id));
    assert_int_equal(id, 258);
    assert_false(request_salvage_id(LITERAL("\x94\xcd\x01"), &id));
    assert_false(request_salvage_id(LITERAL("\x94\xa1x"), &id));
}

TEST(a_newer_peers_extra_fields_are_ignored_and_a_new_version_is_refused) {
    /* [9, "peer.drop", [1, "a", 2, 3, 4, "more"], {"x": 1}, "more"] */
    struct buffer frame = from_hex("95 09 a9 70 65 65 72 2e 64 72 6f 70 96 01 a1 61 02 03 04 a4 6d "
                                   "6f 72 65 81 a1 78 01 a4 6d 6f 72 65");
    struct reader reader = {0};
    struct peer_request request;
    msgpack_object root;
    covey_error error;
    assert_int_equal(reader_decode(&reader, buffer_bytes(&frame), &root, NULL), COVEY_OK);
    assert_int_equal(peer_request_decode(&root, &request, NULL), COVEY_OK);
    assert_int_equal(request.op, PEER_DROP);
    assert_int_equal(request.sender.epoch, 3);
    frame.data[13] = 2;
    assert_int_equal(reader_decode(&reader, buffer_bytes(&frame), &root, NULL), COVEY_OK);
    assert_int_equal(peer_request_decode(&root, &request, &error), COVEY_BAD_REQUEST);
    assert_contains(error.message, "peer protocol 1");
    buffer_free(&frame);
    reader_free(&reader);
}

TEST(endpoints_are_checked_and_names_resolved) {
    const char *const good[] = {"tcp://127.0.0.1:1", "tcp://[::1]:65535", "tcp://a-b.c:7",
                                "ipc://x", "tcp://[fe80::1%eth0]:7"};
    const char *const bad[] = {"127.0.0.1:7",   "tcp://h",          "tcp://h:0",
                               "tcp://h:65536", "tcp://:7",         "tcp://[::1]",
                               "tcp://a;b:7",   "tcp://*:7",        "ipc://",
                               "inproc://x",    "tcp://[::1%lo]:7", "tcp://[fe80::1%a;b]:7"};
    for (size_t i = 0; i < COUNT_OF(good); i++)
        assert_int_equal(endpoint_check(good[i], false, NULL), COVEY_OK);
    for (size_t i = 0; i < COUNT_OF(bad); i++)
        assert_int_equal(endpoint_check(bad[i], false, NULL), COVEY_BAD_REQUEST);
    struct endpoint resolved;
    assert_int_equal(endpoint_resolve("tcp://localhost:7", &resolved, NULL), COVEY_OK);
    assert_string_equal(resolved.text, "tcp://127.0.0.1:7");
    assert_int_equal(endpoint_resolve("tcp://[FD00:0::01]:7", &resolved, NULL), COVEY_OK);
    assert_string_equal(resolved.text, "tcp://[fd00::1]:7");
}

int main(void) {
    const struct CMUnitTest tests[] = {
        cmocka_unit_test(a_malformed_request_is_refused_with_its_cause),
        cmocka_unit_test(whatever_msgpack_c_decodes_whole_is_accepted),
        cmocka_unit_test(keys_may_be_integers_and_a_bad_one_fails_alone),
        cmocka_unit_test(a_broken_frame_still_gives_its_id),
        cmocka_unit_test(a_newer_peers_extra_fields_are_ignored_and_a_new_version_is_refused),
        cmocka_unit_test(endpoints_are_checked_and_names_resolved),
    };
    return cmocka_run_group_tests(tests, NULL, NULL);
}
