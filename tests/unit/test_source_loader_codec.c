/* What a loader may answer. The frames are msgpack, in octal so that no escape swallows the text
 * after it: \22n starts an array of n, \20n a map, \24n a string, and \300 is nil. */
#include "source/loader_codec.h"
#include "unit/source_rig.h"

#define OK "\242ok"
#define NOT_FOUND "\251not_found"
#define TTL "\201\246ttl_ms"

struct decoded {
    covey_status status;
    covey_error error;
    covey_load loads[4];
};

/* The request has the id 7. It is a get if `batch` is 0, and otherwise an mget of that many. */
static void decode(struct decoded *decoded, size_t batch, covey_bytes frame) {
    covey_load *loads[COUNT_OF(decoded->loads)];
    for (size_t i = 0; i < COUNT_OF(loads); i++) {
        loads[i] = &decoded->loads[i];
        load_clear(loads[i]);
        load_init(loads[i], LITERAL("key"), 4);
    }
    struct loader_request request = {
        .id = 7, .loads = loads, .count = GREATER(batch, 1), .batched = batch > 0};
    struct reader reader = {0};
    struct reply reply;
    assert_int_equal(reply_decode(&reader, frame, &reply, NULL), COVEY_OK);
    decoded->status = loader_answer(&reply, &request, &decoded->error);
    reader_free(&reader);
}

static void release(struct decoded *decoded) {
    for (size_t i = 0; i < COUNT_OF(decoded->loads); i++)
        load_clear(&decoded->loads[i]);
}

TEST(a_get_is_answered_with_bin_str_or_not_found) {
    struct decoded decoded = {0};
    const covey_load *load = decoded.loads;
    decode(&decoded, 0, LITERAL("\223\7" OK "\304\2\0\377"));
    assert_loaded(load, LITERAL("\0\377"));
    assert_int_equal(load->ttl, TTL_OF_GROUP);
    decode(&decoded, 0, LITERAL("\223\7" OK "\240"));
    assert_loaded(load, LITERAL(""));
    decode(&decoded, 0, LITERAL("\223\7" NOT_FOUND "\300"));
    assert_int_equal(decoded.status, COVEY_OK);
    assert_int_equal(load->status, COVEY_NOT_FOUND);
    decode(&decoded, 0, LITERAL("\223\7" OK "\245large"));
    assert_failed(load, COVEY_TOO_LARGE, "max_value");
    release(&decoded);
}

TEST(a_failure_is_never_left_without_a_message) {
    struct decoded decoded = {0};
    decode(&decoded, 0, LITERAL("\223\7\247timeout\242\0x"));
    assert_failed(decoded.loads, COVEY_TIMEOUT, "the loader answered timeout");
    release(&decoded);
}

TEST(failures_become_source_errors_except_too_large_and_timeout) {
    struct decoded decoded = {0};
    for (covey_status status = COVEY_BAD_REQUEST; status <= COVEY_DENIED; status++) {
        struct buffer frame = {0};
        reply_failure(&frame, status % 2 ? &(uint64_t){7} : NULL, status, "the reason");
        decode(&decoded, 2, buffer_bytes(&frame));
        bool kept = status == COVEY_TOO_LARGE || status == COVEY_TIMEOUT;
        assert_failed(&decoded.loads[1], kept ? status : COVEY_SOURCE_ERROR, "the reason");
        buffer_free(&frame);
    }
    decode(&decoded, 0, LITERAL("\223\7\244oops\243why"));
    assert_failed(decoded.loads, COVEY_SOURCE_ERROR, "why");
    decode(&decoded, 0, LITERAL("\223\7\246denied\300"));
    assert_failed(decoded.loads, COVEY_SOURCE_ERROR, "the loader answered denied");
    release(&decoded);
}

TEST(each_item_of_an_mget_has_its_own_outcome) {
    struct decoded decoded = {0};
    decode(&decoded, 4, LITERAL("\223\7" OK "\224\241v\300\222\247timeout\244slow\52"));
    assert_loaded(&decoded.loads[0], LITERAL("v"));
    assert_int_equal(decoded.loads[1].status, COVEY_NOT_FOUND);
    assert_failed(&decoded.loads[2], COVEY_TIMEOUT, "slow");
    assert_failed(&decoded.loads[3], COVEY_SOURCE_ERROR, "malformed");
    release(&decoded);
}

TEST(the_fourth_element_gives_lifetimes) {
    struct decoded decoded = {0};
    const covey_load *loads = decoded.loads;
    decode(&decoded, 0, LITERAL("\224\7" OK "\241v" TTL "\144"));
    assert_int_equal(loads[0].ttl, 100 * MILLISECOND);
    decode(&decoded, 0, LITERAL("\224\7" OK "\241v" TTL "\312\103\172\0\0"));
    assert_int_equal(loads[0].ttl, 250 * MILLISECOND);
    decode(&decoded, 0, LITERAL("\224\7" OK "\241v" TTL "\317\377\377\377\377\377\377\377\377"));
    assert_int_equal(loads[0].ttl, NEVER);
    decode(&decoded, 0, LITERAL("\224\7" OK "\241v\201\245other\1"));
    assert_loaded(&loads[0], LITERAL("v"));
    assert_int_equal(loads[0].ttl, TTL_OF_GROUP);
    decode(&decoded, 2, LITERAL("\224\7" OK "\222\241v\241w" TTL "\5"));
    assert_int_equal(loads[1].ttl, 5 * MILLISECOND);
    decode(&decoded, 3, LITERAL("\224\7" OK "\223\241u\241v\241w" TTL "\223\0\300\11"));
    assert_int_equal(loads[0].ttl, 0);
    assert_int_equal(loads[1].ttl, TTL_OF_GROUP);
    assert_int_equal(loads[2].ttl, 9 * MILLISECOND);
    release(&decoded);
}

TEST(a_node_tells_what_is_left_of_each_lifetime) {
    struct decoded decoded = {0};
    const covey_load *loads = decoded.loads;
    decode(&decoded, 2,
           LITERAL("\224\7" OK "\222\241v\241w\202\247left_ms\222\300\11\245stale\222\302\303"));
    assert_true(loads[0].longest_ttl == NEVER && !loads[0].stale);
    assert_true(loads[1].longest_ttl == 9 * MILLISECOND && loads[1].stale);
    assert_int_equal(loads[1].ttl, TTL_OF_GROUP);
    release(&decoded);
}

TEST(a_malformed_reply_answers_no_load_and_says_what_is_wrong) {
    const struct {
        size_t batch;
        covey_bytes frame;
        const char *part;
    } cases[] = {
        {0, LITERAL("\223\6" OK "\241v"), "the request's id"},
        {0, LITERAL("\223\300" OK "\241v"), "the request's id"},
        {0, LITERAL("\223\7" OK "\300"), "a missing key is"},
        {0, LITERAL("\223\7" OK "\52"), "bin or str"},
        {0, LITERAL("\224\7" OK "\241v\52"), "fourth element"},
        {0, LITERAL("\224\7" OK "\241v" TTL "\377"), "ttl_ms"},
        {0, LITERAL("\224\7" OK "\241v" TTL "\312\177\300\0\0"), "ttl_ms"},
        {2, LITERAL("\223\7" OK "\221\241v"), "one item for each key"},
        {2, LITERAL("\223\7" NOT_FOUND "\300"), "one item for each key"},
        {2, LITERAL("\224\7" OK "\222\241v\241w" TTL "\221\1"), "ttl_ms"},
    };
    struct decoded decoded = {0};
    for (size_t i = 0; i < COUNT_OF(cases); i++) {
        decode(&decoded, cases[i].batch, cases[i].frame);
        assert_int_equal(decoded.status, COVEY_SOURCE_ERROR);
        assert_contains(decoded.error.message, cases[i].part);
        assert_null(decoded.loads[0].entry);
    }
    release(&decoded);
}

int main(void) {
    const struct CMUnitTest tests[] = {
        cmocka_unit_test(a_get_is_answered_with_bin_str_or_not_found),
        cmocka_unit_test(a_failure_is_never_left_without_a_message),
        cmocka_unit_test(failures_become_source_errors_except_too_large_and_timeout),
        cmocka_unit_test(each_item_of_an_mget_has_its_own_outcome),
        cmocka_unit_test(the_fourth_element_gives_lifetimes),
        cmocka_unit_test(a_node_tells_what_is_left_of_each_lifetime),
        cmocka_unit_test(a_malformed_reply_answers_no_load_and_says_what_is_wrong),
    };
    return cmocka_run_group_tests(tests, NULL, NULL);
}
