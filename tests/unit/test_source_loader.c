/* The zmq source, against real sockets. */
#include "unit/source_rig.h"

#include "base/thread.h"

#include <stdio.h>
#include <unistd.h>

#define ENDPOINTS(...)                                                                             \
    .type = "zmq",                                                                                 \
    .endpoints = {(const char *[]){__VA_ARGS__}, COUNT_OF(((const char *[]){__VA_ARGS__}))}

/* Submits them at once, after the `earlier` loads of the rig. Each key is its own value. */
static void assert_numbers_echo(struct source_rig *rig, size_t count, size_t earlier) {
    char keys[1000][8];
    assert_true(count <= COUNT_OF(keys));
    for (size_t i = 0; i < count; i++) {
        snprintf(keys[i], sizeof keys[i], "%zu", i);
        rig_stage(rig, covey_text(keys[i]));
    }
    rig_submit(rig);
    for (size_t i = 0; i < count; i++)
        assert_loaded(rig_await(rig, &rig->loads[earlier + i]), covey_text(keys[i]));
}

TEST(a_get_carries_the_group_the_key_and_the_timeout) {
    struct mock loader = {.handle = mock_echo, .endpoint = {"tcp://127.0.0.1:*"}};
    mock_start(&loader);
    struct source_rig *rig = rig_start((struct source_settings){ENDPOINTS(loader.endpoint.text)});
    assert_loaded(rig_load(rig, LITERAL("\0\xff")), LITERAL("\0\xff"));
    assert_loaded(rig_load(rig, LITERAL("Tom")), LITERAL("Tom"));
    assert_contains(mock_latest(&loader).text, ",\"get\",\"users\",\"Tom\",{\"timeout_ms\":5");
    rig_free(rig);
    mock_stop(&loader);
}

TEST(loads_that_wait_together_are_one_mget_and_a_lone_one_goes_at_once) {
    struct mock loader = {.handle = mock_echo};
    mock_start(&loader);
    struct source_rig *rig = rig_start(
        (struct source_settings){ENDPOINTS(loader.endpoint.text), .batch = 100, .concurrency = 4});
    assert_loaded(rig_load(rig, LITERAL("Tom")), LITERAL("Tom"));
    assert_contains(mock_latest(&loader).text, ",\"mget\",\"users\",[\"Tom\"],");

    assert_numbers_echo(rig, 950, 1);
    assert_int_equal(loader.requests, 1 + 10);
    rig_free(rig);
    mock_stop(&loader);
}

TEST(a_loader_that_is_down_is_named_logged_once_and_used_when_it_returns) {
    struct mock loader = {.handle = mock_echo};
    mock_start(&loader);
    mock_stop(&loader);
    struct source_rig *rig = rig_start((struct source_settings){ENDPOINTS(loader.endpoint.text)});
    assert_failed(rig_load(rig, LITERAL("a")), COVEY_SOURCE_ERROR, loader.endpoint.text);
    assert_failed(rig_load(rig, LITERAL("a")), COVEY_SOURCE_ERROR, "has nothing listening");
    assert_int_equal(rig->warnings, 1);
    mock_start(&loader);
    assert_loaded(rig_load(rig, LITERAL("a")), LITERAL("a"));
    assert_int_equal(rig->info_lines, 1);
    assert_int_equal(loader.requests, 1);
    rig_free(rig);
    mock_stop(&loader);
}

TEST(a_loader_that_dies_during_a_load_fails_it_and_is_not_sent_it_again) {
    struct mock loader = {.handle = mock_die};
    mock_start(&loader);
    struct source_rig *rig = rig_start((struct source_settings){ENDPOINTS(loader.endpoint.text)});
    assert_failed(rig_load(rig, LITERAL("a")), COVEY_SOURCE_ERROR,
                  "closed the connection during a load");
    mock_stop(&loader);
    loader.handle = mock_echo;
    mock_start(&loader);
    assert_loaded(rig_load(rig, LITERAL("b")), LITERAL("b"));
    assert_int_equal(loader.requests, 2);
    rig_free(rig);
    mock_stop(&loader);
}

TEST(a_load_skips_loaders_that_refuse_die_send_garbage_or_are_frozen) {
    covey_bytes rubbish = LITERAL("\x91");
    struct mock mocks[] = {
        {.handle = mock_die}, {.handle = mock_canned, .context = &rubbish}, {.handle = mock_echo}};
    for (size_t i = 0; i < COUNT_OF(mocks); i++)
        mock_start(&mocks[i]);
    struct endpoint refusing;
    struct endpoint frozen;
    int ports[] = {dead_port(false, &refusing), dead_port(true, &frozen)};
    struct source_rig *rig = rig_start(
        (struct source_settings){ENDPOINTS(refusing.text, mocks[0].endpoint.text, frozen.text,
                                           mocks[1].endpoint.text, mocks[2].endpoint.text)});
    assert_loaded(rig_load(rig, LITERAL("a")), LITERAL("a"));
    assert_int_equal(rig->warnings, 4);
    rig_free(rig);
    for (size_t i = 0; i < COUNT_OF(mocks); i++) {
        assert_int_equal(mocks[i].requests, 1);
        mock_stop(&mocks[i]);
    }
    close(ports[0]);
    close(ports[1]);
}

TEST(with_every_loader_failing_the_error_tells_of_each) {
    covey_bytes rubbish = LITERAL("\x91");
    struct mock babbler = {.handle = mock_canned, .context = &rubbish};
    mock_start(&babbler);
    struct endpoint refusing;
    int port = dead_port(false, &refusing);
    struct source_rig *rig =
        rig_start((struct source_settings){ENDPOINTS(refusing.text, babbler.endpoint.text)});
    const covey_load *load = rig_load(rig, LITERAL("a"));
    assert_failed(load, COVEY_SOURCE_ERROR, "has nothing listening; the loader at ipc://");
    assert_contains(load->message, "sent a malformed reply: a reply is [id, status, result]");
    rig_free(rig);
    mock_stop(&babbler);
    close(port);
}

TEST(loaders_are_used_round_robin_and_a_busy_one_is_skipped) {
    struct mock first = {.handle = mock_echo};
    struct mock second = {.handle = mock_echo};
    mock_start(&first);
    mock_start(&second);
    struct source_rig *rig = rig_start((struct source_settings){
        ENDPOINTS(first.endpoint.text, second.endpoint.text), .concurrency = 2});
    for (int i = 0; i < 20; i++)
        assert_loaded(rig_load(rig, LITERAL("a")), LITERAL("a"));
    assert_int_equal(first.requests, 10);

    first.frozen = true;
    const covey_load *stuck = rig_begin(rig, LITERAL("stuck"));
    await_count(&first.requests, 11);
    for (int i = 0; i < 20; i++)
        assert_loaded(rig_load(rig, LITERAL("a")), LITERAL("a"));
    assert_int_equal(second.requests, 30);

    rig_stop_source(rig);
    assert_failed(stuck, COVEY_UNAVAILABLE, "stopping");
    assert_int_equal(rig->warnings, 0);
    rig_free(rig);
    mock_stop(&first);
    mock_stop(&second);
}

TEST(one_of_several_loaders_is_used_again_after_it_returns) {
    struct mock first = {.handle = mock_echo};
    struct mock second = {.handle = mock_echo};
    mock_start(&first);
    mock_stop(&first);
    mock_start(&second);
    struct source_rig *rig =
        rig_start((struct source_settings){ENDPOINTS(first.endpoint.text, second.endpoint.text)});
    assert_loaded(rig_load(rig, LITERAL("a")), LITERAL("a"));
    mock_start(&first);
    while (first.requests == 0) {
        wakeup_wait(-1, clock_now() + 10 * MILLISECOND);
        assert_loaded(rig_load(rig, LITERAL("a")), LITERAL("a"));
    }
    rig_free(rig);
    mock_stop(&first);
    mock_stop(&second);
}

/* Three loaders, of which the first answers every request with `failure`. Returns the loads of 300
 * that failed. */
static unsigned fail_one_of_three(covey_bytes failure, unsigned batch) {
    struct mock mocks[] = {
        {.handle = mock_canned, .context = &failure}, {.handle = mock_echo}, {.handle = mock_echo}};
    for (size_t i = 0; i < COUNT_OF(mocks); i++)
        mock_start(&mocks[i]);
    struct source_rig *rig = rig_start((struct source_settings){
        ENDPOINTS(mocks[0].endpoint.text, mocks[1].endpoint.text, mocks[2].endpoint.text),
        .batch = batch});
    unsigned failed = 0;
    micros began = clock_now();
    for (int i = 0; i < 300; i++)
        failed += rig_load(rig, LITERAL("a"))->status != COVEY_OK;
    assert_in_range(mocks[0].requests, 1, 3 + (clock_now() - began) / (100 * MILLISECOND));
    assert_int_equal(rig->warnings, 1);
    rig_free(rig);
    for (size_t i = 0; i < COUNT_OF(mocks); i++)
        mock_stop(&mocks[i]);
    return failed;
}

TEST(a_loader_that_refuses_or_fails_at_once_is_passed_over_and_ranked_down) {
    assert_int_equal(fail_one_of_three(LITERAL("\223\253unavailable\243why"), 0), 0);
    assert_int_equal(fail_one_of_three(LITERAL("\223\252overloaded\243why"), 10), 0);
    assert_int_equal(fail_one_of_three(LITERAL("\223\250no_group\300"), 0), 0);
    assert_int_equal(fail_one_of_three(LITERAL("\223\242ok\221\222\253unavailable\240"), 10), 0);
    assert_int_equal(fail_one_of_three(LITERAL("\223\254source_error\243why"), 0), 2);
}

TEST(only_the_refused_keys_of_a_batch_go_to_the_next_loader) {
    covey_bytes mixed =
        LITERAL("\223\242ok\223\241v\222\252overloaded\240\222\254source_error\243bad");
    struct mock first = {.handle = mock_canned, .context = &mixed};
    struct mock second = {.handle = mock_echo};
    mock_start(&first);
    mock_start(&second);
    struct source_rig *rig = rig_start(
        (struct source_settings){ENDPOINTS(first.endpoint.text, second.endpoint.text), .batch = 3});
    rig_stage(rig, LITERAL("a"));
    rig_stage(rig, LITERAL("b"));
    rig_begin(rig, LITERAL("c"));
    await_count(&rig->finished, 3);
    assert_loaded(&rig->loads[0], LITERAL("v"));
    assert_loaded(&rig->loads[1], LITERAL("b"));
    assert_failed(&rig->loads[2], COVEY_SOURCE_ERROR, "bad");
    assert_contains(mock_latest(&second).text, "[\"b\"]");
    rig_free(rig);
    mock_stop(&first);
    mock_stop(&second);
}

static enum mock_action answer_congested(struct mock *mock, const struct mock_request *request,
                                         struct buffer *reply) {
    if (mock->requests > 1)
        return mock_echo(mock, request, reply);
    reply_failure(reply, &request->id, COVEY_OVERLOADED,
                  "this connection has too many replies unread");
    return MOCK_REPLY;
}

TEST(a_value_for_which_a_nodes_connection_had_no_room_is_asked_for_again) {
    struct mock node = {.handle = answer_congested};
    mock_start(&node);
    struct source_rig *rig = rig_start((struct source_settings){ENDPOINTS(node.endpoint.text)});
    assert_loaded(rig_load(rig, LITERAL("a")), LITERAL("a"));
    rig_free(rig);
    mock_stop(&node);
}

TEST(a_loader_may_have_a_host_name) {
    struct mock loader = {.handle = mock_echo, .endpoint = {"tcp://127.0.0.1:*"}};
    mock_start(&loader);
    struct endpoint named;
    snprintf(named.text, sizeof named.text, "tcp://localhost%.8s",
             strrchr(loader.endpoint.text, ':'));
    struct source_rig *rig = rig_start((struct source_settings){ENDPOINTS(named.text)});
    assert_loaded(rig_load(rig, LITERAL("a")), LITERAL("a"));
    rig_free(rig);
    mock_stop(&loader);
}

static enum mock_action answer_first_late(struct mock *mock, const struct mock_request *request,
                                          struct buffer *reply) {
    mock_echo(mock, request, reply);
    return mock->requests == 1 ? MOCK_HOLD : MOCK_RELEASE;
}

TEST(a_slow_load_times_out_and_its_reply_is_not_taken_for_the_next) {
    struct mock loader = {.handle = answer_first_late};
    mock_start(&loader);
    struct source_rig *rig =
        rig_start((struct source_settings){ENDPOINTS(loader.endpoint.text), .timeout = 2 * SECOND});
    assert_failed(rig_load(rig, LITERAL("slow")), COVEY_TIMEOUT,
                  "had not answered after the source's timeout of 2s");
    assert_loaded(rig_load(rig, LITERAL("next")), LITERAL("next"));
    rig_free(rig);
    mock_stop(&loader);
}

TEST(a_thousand_loads_at_once_each_get_their_own_reply) {
    struct mock loader = {.handle = mock_echo};
    mock_start(&loader);
    struct source_rig *rig =
        rig_start((struct source_settings){ENDPOINTS(loader.endpoint.text), .concurrency = 1000});
    assert_numbers_echo(rig, 1000, 0);
    rig_free(rig);
    mock_stop(&loader);
}

TEST(check_wants_well_formed_endpoints_and_no_running_loader) {
    covey_error error;
    struct source_settings settings = {ENDPOINTS("ipc://nobody", "localhost:7100")};
    assert_int_equal(source_check(&settings, NULL, &error), COVEY_BAD_REQUEST);
    assert_contains(error.message, "\"localhost:7100\" is not an endpoint");
    settings.endpoints.count = 1;
    assert_int_equal(source_check(&settings, NULL, NULL), COVEY_OK);
    settings.endpoints.count = 0;
    assert_int_equal(source_check(&settings, NULL, NULL), COVEY_BAD_REQUEST);
}

int main(void) {
    const struct CMUnitTest tests[] = {
        cmocka_unit_test(a_get_carries_the_group_the_key_and_the_timeout),
        cmocka_unit_test(loads_that_wait_together_are_one_mget_and_a_lone_one_goes_at_once),
        cmocka_unit_test(a_loader_that_is_down_is_named_logged_once_and_used_when_it_returns),
        cmocka_unit_test(a_loader_that_dies_during_a_load_fails_it_and_is_not_sent_it_again),
        cmocka_unit_test(a_load_skips_loaders_that_refuse_die_send_garbage_or_are_frozen),
        cmocka_unit_test(with_every_loader_failing_the_error_tells_of_each),
        cmocka_unit_test(loaders_are_used_round_robin_and_a_busy_one_is_skipped),
        cmocka_unit_test(one_of_several_loaders_is_used_again_after_it_returns),
        cmocka_unit_test(a_slow_load_times_out_and_its_reply_is_not_taken_for_the_next),
        cmocka_unit_test(a_loader_that_refuses_or_fails_at_once_is_passed_over_and_ranked_down),
        cmocka_unit_test(only_the_refused_keys_of_a_batch_go_to_the_next_loader),
        cmocka_unit_test(a_value_for_which_a_nodes_connection_had_no_room_is_asked_for_again),
        cmocka_unit_test(a_loader_may_have_a_host_name),
        cmocka_unit_test(a_thousand_loads_at_once_each_get_their_own_reply),
        cmocka_unit_test(check_wants_well_formed_endpoints_and_no_running_loader),
    };
    return cmocka_run_group_tests(tests, NULL, NULL);
}
