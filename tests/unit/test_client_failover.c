/* The client against servers that fail in every way. */
#include "base/bounds.h"
#include "base/thread.h"
#include "store/entry.h"
#include "unit/check.h"
#include "unit/mock.h"

#include <covey/client.h>
#include <stdio.h>
#include <stdlib.h>
#include <unistd.h>

/* For tests that wait for a failover, which comes after a third of this. */
enum { SHORT_MS = 4500 };

static covey_client *open_client(const struct endpoint *first, const struct endpoint *second,
                                 uint32_t timeout_ms) {
    char endpoints[2 * sizeof(struct endpoint) + 2];
    snprintf(endpoints, sizeof endpoints, "%s%s%s", first->text, second ? " , " : "",
             second ? second->text : "");
    covey_client *client;
    assert_int_equal(covey_client_open(endpoints, &client, NULL), COVEY_OK);
    covey_client_set_timeout(client, timeout_ms ? timeout_ms : FOREVER / MILLISECOND);
    return client;
}

/* A client that knows two mocks, the second of them sound. */
struct pair {
    struct mock first;
    struct mock second;
    covey_client *client;
};

static void start_pair(struct pair *pair, mock_handler *first, const void *context,
                       uint32_t timeout_ms) {
    *pair = (struct pair){.first = {.handle = first, .context = context},
                          .second = {.handle = mock_echo}};
    mock_start(&pair->first);
    mock_start(&pair->second);
    pair->client = open_client(&pair->first.endpoint, &pair->second.endpoint, timeout_ms);
}

/* Checks how many requests, other than pings, each has had. */
static void finish_pair(struct pair *pair, unsigned first, unsigned second) {
    covey_client_close(pair->client);
    mock_stop(&pair->first);
    mock_stop(&pair->second);
    assert_int_equal(pair->first.requests, first);
    assert_int_equal(pair->second.requests, second);
}

static void expect_echo(covey_client *client, const char *key) {
    covey_value *value;
    covey_error error;
    if (covey_client_get(client, "g", covey_text(key), &value, &error) != COVEY_OK)
        fail_msg("%s", error.message);
    assert_bytes(entry_value(value), covey_text(key));
    covey_value_release(value);
}

static covey_error failing_get(covey_client *client, covey_status status) {
    covey_value *value;
    covey_error error = {0};
    assert_int_equal(covey_client_get(client, "g", LITERAL("k"), &value, &error), status);
    assert_int_equal(error.status, status);
    assert_null(value);
    return error;
}

static covey_error check_write(const covey_client *client, const covey_error *error, bool unknown) {
    assert_int_equal(covey_client_outcome_unknown(client), unknown);
    assert_int_equal(strstr(error->message, "may or may not") != NULL, unknown);
    return *error;
}

static covey_error flush(covey_client *client, covey_status status, bool unknown) {
    covey_error error = {0};
    assert_int_equal(covey_client_flush(client, "g", NULL, &error), status);
    return check_write(client, &error, unknown);
}

static covey_error set(covey_client *client, covey_status status, bool unknown) {
    covey_error error = {0};
    assert_int_equal(covey_client_set(client, "g", LITERAL("k"), LITERAL("v"), 0, NULL, &error),
                     status);
    return check_write(client, &error, unknown);
}

TEST(with_nobody_listening_it_says_so_and_a_later_call_tries_again) {
    struct endpoint refusing;
    int port = dead_port(false, &refusing);
    struct mock node = {.handle = mock_echo};
    mock_start(&node);
    mock_stop(&node);
    covey_client *client = open_client(&refusing, &node.endpoint, 0);
    covey_error error = failing_get(client, COVEY_UNAVAILABLE);
    assert_contains(error.message, refusing.text);
    assert_contains(error.message, "has nothing listening; ipc://");
    error = flush(client, COVEY_UNAVAILABLE, false);
    assert_contains(error.message, "the write was not sent");

    mock_start(&node);
    flush(client, COVEY_OK, false);
    assert_int_equal(node.requests, 1);
    mock_stop(&node);
    mock_start(&node);
    expect_echo(client, "after a restart");
    covey_client_close(client);
    mock_stop(&node);
    close(port);
}

TEST(a_read_is_repeated_when_the_node_dies) {
    struct pair pair;
    start_pair(&pair, mock_die, NULL, 0);
    expect_echo(pair.client, "a");
    expect_echo(pair.client, "b");
    finish_pair(&pair, 1, 2);
}

TEST(a_set_is_not_repeated_when_the_node_dies) {
    struct pair pair;
    start_pair(&pair, mock_die, NULL, 0);
    covey_error error = set(pair.client, COVEY_UNAVAILABLE, true);
    assert_contains(error.message, "closed the connection");
    assert_int_equal(pair.second.requests, 0);
    flush(pair.client, COVEY_OK, false);
    finish_pair(&pair, 1, 1);
}

TEST(a_set_is_not_repeated_when_the_node_stays_silent) {
    struct pair pair;
    start_pair(&pair, mock_ignore, NULL, SHORT_MS);
    set(pair.client, COVEY_TIMEOUT, true);
    finish_pair(&pair, 1, 0);
}

TEST(a_write_goes_past_a_node_that_never_shakes_hands) {
    struct endpoint frozen;
    int port = dead_port(true, &frozen);
    struct mock node = {.handle = mock_echo};
    mock_start(&node);
    covey_client *client = open_client(&frozen, &node.endpoint, SHORT_MS);
    flush(client, COVEY_OK, false);
    assert_int_equal(node.requests, 1);
    covey_client_close(client);

    client = open_client(&frozen, NULL, 100);
    covey_error error = flush(client, COVEY_TIMEOUT, false);
    assert_contains(error.message, "no reply within 100ms, so the write was not sent");
    covey_client_close(client);
    mock_stop(&node);
    close(port);
}

TEST(a_read_leaves_a_node_that_freezes) {
    struct pair pair;
    start_pair(&pair, mock_echo, NULL, SHORT_MS);
    expect_echo(pair.client, "a");
    pair.first.frozen = true;
    expect_echo(pair.client, "b");
    expect_echo(pair.client, "c");
    finish_pair(&pair, 2, 2);
}

TEST(a_write_is_kept_from_a_node_that_froze_while_the_client_was_idle) {
    struct pair pair;
    start_pair(&pair, mock_echo, NULL, SHORT_MS);
    expect_echo(pair.client, "a");
    pair.first.frozen = true;
    wakeup_wait(-1, clock_now() + 101 * MILLISECOND); /* how long the client trusts a quiet node */
    flush(pair.client, COVEY_OK, false);
    finish_pair(&pair, 1, 1);
}

/* The load ends at the third ping, later than a silent node would be waited for. The answer to that
 * ping then comes after the reply. */
static enum mock_action load_slowly(struct mock *mock, const struct mock_request *request,
                                    struct buffer *reply) {
    mock_echo(mock, request, reply);
    if (request->is_ping)
        return mock->pings == 3 ? MOCK_RELEASE : MOCK_REPLY;
    return mock->requests == 1 ? MOCK_HOLD : MOCK_REPLY;
}

TEST(a_slow_load_is_waited_for_and_a_late_pong_is_passed_over) {
    struct pair pair;
    start_pair(&pair, load_slowly, NULL, 0);
    expect_echo(pair.client, "slow");
    expect_echo(pair.client, "next");
    assert_int_equal(pair.first.pings, 3);
    finish_pair(&pair, 2, 0);
}

static enum mock_action freeze_at_request(struct mock *mock, const struct mock_request *request,
                                          struct buffer *reply) {
    return mock->requests ? MOCK_IGNORE : mock_echo(mock, request, reply);
}

static enum mock_action answer_late(struct mock *mock, const struct mock_request *request,
                                    struct buffer *reply) {
    covey_bytes key = {0};
    read_bytes(read_item(request->root, 3), &key);
    mock_echo(mock, request, reply);
    return bytes_are(key, "k") ? MOCK_HOLD : MOCK_RELEASE;
}

TEST(a_late_reply_is_not_taken_for_the_next) {
    struct mock node = {.handle = answer_late};
    mock_start(&node);
    covey_client *client = open_client(&node.endpoint, NULL, 1000);
    covey_error error = failing_get(client, COVEY_TIMEOUT);
    assert_contains(error.message, "no reply within 1s");
    covey_client_set_timeout(client, FOREVER / MILLISECOND);
    expect_echo(client, "next");
    covey_client_close(client);
    mock_stop(&node);
}

/* The canned frames are msgpack in octal: \22n starts an array of n, and \24n a string. */

TEST(a_read_leaves_a_node_that_is_stopping_or_sends_garbage) {
    const covey_bytes replies[] = {LITERAL("\223\253unavailable\250stopping"), LITERAL("\221")};
    for (size_t i = 0; i < COUNT_OF(replies); i++) {
        struct pair pair;
        start_pair(&pair, mock_canned, &replies[i], 0);
        expect_echo(pair.client, "a");
        finish_pair(&pair, 1, 1);
    }
    covey_bytes item = LITERAL("\223\242ok\221\222\253unavailable\250stopping");
    covey_bytes key = LITERAL("k");
    covey_result result;
    struct pair pair;
    start_pair(&pair, mock_canned, &item, 0);
    assert_int_equal(covey_client_get_many(pair.client, "g", &key, 1, &result, NULL), COVEY_OK);
    assert_int_equal(result.status, COVEY_OK);
    covey_results_release(&result, 1);
    finish_pair(&pair, 1, 1);
}

TEST(a_nodes_own_failures_are_passed_on_and_not_retried) {
    covey_bytes reply = LITERAL("\223\247timeout\244slow");
    struct pair pair;
    start_pair(&pair, mock_canned, &reply, 0);
    covey_error error = failing_get(pair.client, COVEY_TIMEOUT);
    assert_string_equal(error.message, "slow");
    assert_false(covey_client_outcome_unknown(pair.client));
    set(pair.client, COVEY_TIMEOUT, true);
    finish_pair(&pair, 2, 0);
}

#define UNAVAILABLE "\223\253unavailable\244busy"
#define REFUSED "\224\253unavailable\244busy\201\247refused\303"

TEST(an_invalidation_goes_on_from_a_node_that_dies_freezes_or_fails) {
    const covey_bytes replies[] = {LITERAL(UNAVAILABLE), LITERAL("\223\247timeout\244slow")};
    struct pair pair;
    for (size_t i = 0; i < COUNT_OF(replies); i++) {
        start_pair(&pair, mock_canned, &replies[i], 0);
        flush(pair.client, COVEY_OK, false);
        finish_pair(&pair, 1, 1);
    }
    start_pair(&pair, mock_die, NULL, 0);
    assert_int_equal(covey_client_delete(pair.client, "g", replies, 1, NULL, NULL), COVEY_OK);
    finish_pair(&pair, 1, 1);
    start_pair(&pair, freeze_at_request, NULL, SHORT_MS);
    flush(pair.client, COVEY_OK, false);
    finish_pair(&pair, 1, 1);
}

TEST(an_invalidation_is_repeated_until_the_timeout_and_its_outcome_stays_unknown) {
    covey_bytes reply = LITERAL(UNAVAILABLE);
    struct mock nodes[] = {{.handle = mock_canned, .context = &reply}, {.handle = mock_die}};
    for (size_t i = 0; i < COUNT_OF(nodes); i++) {
        mock_start(&nodes[i]);
        covey_client *client = open_client(&nodes[i].endpoint, NULL, 1000);
        micros began = clock_now();
        covey_error error;
        assert_int_not_equal(covey_client_flush(client, "g", NULL, &error), COVEY_OK);
        check_write(client, &error, true);
        assert_null(strstr(error.message, "not sent"));
        assert_true(clock_now() - began > 750 * MILLISECOND);
        covey_client_close(client);
        mock_stop(&nodes[i]);
    }
    assert_true(nodes[0].requests > 1);
}

TEST(a_refused_set_goes_to_the_next_node_or_fails_plainly) {
    covey_bytes reply = LITERAL(REFUSED);
    struct pair pair;
    start_pair(&pair, mock_canned, &reply, 0);
    set(pair.client, COVEY_OK, false);
    covey_client *alone = open_client(&pair.first.endpoint, NULL, 0);
    covey_error error = set(alone, COVEY_UNAVAILABLE, false);
    assert_string_equal(error.message, "busy");
    covey_client_close(alone);
    finish_pair(&pair, 2, 1);
}

/* Its first reply is the refusal at `context`, or else a goodbye. */
static enum mock_action restart_once(struct mock *mock, const struct mock_request *request,
                                     struct buffer *reply) {
    if (request->is_ping || mock->requests > 1)
        return mock_echo(mock, request, reply);
    if (mock->context)
        return mock_canned(mock, request, reply);
    buffer_print(reply, "\224\300%s", &REFUSED[1]);
    return MOCK_REPLY;
}

TEST(a_set_waits_for_its_only_node_when_that_stops_in_good_order) {
    covey_bytes refusal = LITERAL("\224\253unavailable\264the node is stopping\201\247refused\303");
    for (int refuses = 0; refuses < 2; refuses++) {
        struct mock node = {.handle = restart_once, .context = refuses ? &refusal : NULL};
        mock_start(&node);
        covey_client *client = open_client(&node.endpoint, NULL, 0);
        set(client, COVEY_OK, false);
        assert_int_equal(node.requests, 2);
        covey_client_close(client);
        mock_stop(&node);
    }
}

TEST(a_result_of_the_wrong_shape_is_a_failure) {
    covey_bytes reply = LITERAL("\223\242ok\222\241v\52");
    struct pair pair;
    start_pair(&pair, mock_canned, &reply, 0);
    covey_error error = failing_get(pair.client, COVEY_UNAVAILABLE);
    assert_contains(error.message, "malformed reply");
    covey_bytes keys[] = {LITERAL("a"), LITERAL("b"), LITERAL("c")};
    for (size_t count = 1; count <= COUNT_OF(keys); count++) {
        covey_result results[COUNT_OF(keys)];
        assert_int_equal(covey_client_get_many(pair.client, "g", keys, count, results, NULL),
                         COVEY_UNAVAILABLE);
        assert_int_equal(results[0].status, COVEY_UNAVAILABLE);
        assert_null(results[0].value);
    }
    assert_int_equal(covey_client_flush(pair.client, "g", NULL, NULL), COVEY_UNAVAILABLE);
    assert_true(covey_client_outcome_unknown(pair.client));
    finish_pair(&pair, 5, 0);
}

TEST(a_write_carries_its_options_and_returns_the_unreached) {
    covey_bytes reply = LITERAL("\223\242ok\201\251unreached\222\241c\241b");
    struct pair pair;
    start_pair(&pair, mock_canned, &reply, 0);
    covey_names *unreached;
    assert_int_equal(
        covey_client_set(pair.client, "g", LITERAL("k"), LITERAL("v"), 1500, &unreached, NULL),
        COVEY_OK);
    assert_contains(mock_latest(&pair.first).text,
                    "\"set\",\"g\",\"k\",\"v\",{\"meta\":true,\"ttl_ms\":1500,\"timeout_ms\":5");
    assert_int_equal(covey_names_count(unreached), 2);
    assert_string_equal(covey_names_at(unreached, 0), "b");
    covey_names_destroy(unreached);
    finish_pair(&pair, 1, 0);
}

TEST(a_request_that_would_break_the_connection_is_not_sent) {
    struct pair pair;
    start_pair(&pair, mock_echo, NULL, 0);
    void *huge = calloc(1, LIMIT_FRAME);
    assert_int_equal(covey_client_set(pair.client, "g", LITERAL("k"), bytes_of(huge, LIMIT_FRAME),
                                      0, NULL, NULL),
                     COVEY_TOO_LARGE);
    free(huge);
    expect_echo(pair.client, "a");
    finish_pair(&pair, 1, 0);
}

int main(void) {
    const struct CMUnitTest tests[] = {
        cmocka_unit_test(with_nobody_listening_it_says_so_and_a_later_call_tries_again),
        cmocka_unit_test(a_read_is_repeated_when_the_node_dies),
        cmocka_unit_test(a_set_is_not_repeated_when_the_node_dies),
        cmocka_unit_test(a_set_is_not_repeated_when_the_node_stays_silent),
        cmocka_unit_test(a_write_goes_past_a_node_that_never_shakes_hands),
        cmocka_unit_test(a_read_leaves_a_node_that_freezes),
        cmocka_unit_test(a_write_is_kept_from_a_node_that_froze_while_the_client_was_idle),
        cmocka_unit_test(a_slow_load_is_waited_for_and_a_late_pong_is_passed_over),
        cmocka_unit_test(a_late_reply_is_not_taken_for_the_next),
        cmocka_unit_test(a_read_leaves_a_node_that_is_stopping_or_sends_garbage),
        cmocka_unit_test(a_nodes_own_failures_are_passed_on_and_not_retried),
        cmocka_unit_test(an_invalidation_goes_on_from_a_node_that_dies_freezes_or_fails),
        cmocka_unit_test(
            an_invalidation_is_repeated_until_the_timeout_and_its_outcome_stays_unknown),
        cmocka_unit_test(a_refused_set_goes_to_the_next_node_or_fails_plainly),
        cmocka_unit_test(a_set_waits_for_its_only_node_when_that_stops_in_good_order),
        cmocka_unit_test(a_result_of_the_wrong_shape_is_a_failure),
        cmocka_unit_test(a_write_carries_its_options_and_returns_the_unreached),
        cmocka_unit_test(a_request_that_would_break_the_connection_is_not_sent),
    };
    return cmocka_run_group_tests(tests, NULL, NULL);
}
