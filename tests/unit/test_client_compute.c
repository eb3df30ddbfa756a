/* get_or_set, against embedded nodes. */
#include "base/bounds.h"
#include "unit/client_rig.h"

#include <unistd.h>

struct scene {
    struct nodes nodes;
    covey_client *clients[2];
    atomic_uint callers;
    atomic_uint computations;
    const char *answer; /* NULL: none; "fail": a failure */
    micros duration;    /* of a computation */
    unsigned awaited_callers;
};

static void start(struct scene *scene) {
    nodes_start(&scene->nodes);
    for (size_t i = 0; i < COUNT_OF(scene->clients); i++)
        scene->clients[i] = open_patient(scene->nodes.endpoints[i % scene->nodes.count].text);
}

static void finish(struct scene *scene) {
    for (size_t i = 0; i < COUNT_OF(scene->clients); i++)
        covey_client_close(scene->clients[i]);
    nodes_stop(&scene->nodes);
}

static void compute(void *context, covey_bytes key, covey_computation *computation) {
    struct scene *scene = context;
    (void)key;
    scene->computations++;
    AWAIT(scene->callers >= scene->awaited_callers);
    wakeup_wait(-1, clock_now() + scene->duration);
    if (scene->answer && strcmp(scene->answer, "fail") == 0)
        covey_computation_fail(computation, "no luck");
    else if (scene->answer)
        covey_computation_give(computation, covey_text(scene->answer));
}

static void expect(struct scene *scene, covey_client *client, const char *group, const char *key,
                   uint64_t ttl_ms, const char *text) {
    covey_value *value;
    covey_error error = {.message = "not found"};
    if (covey_client_get_or_set(client, group, covey_text(key), compute, scene, ttl_ms, &value,
                                &error))
        fail_now(error.message, __FILE__, __LINE__);
    require_value(value, text);
}

static covey_error expect_failure(struct scene *scene, const char *group, const char *key,
                                  covey_status status) {
    covey_value *value;
    covey_error error = {0};
    assert_int_equal(covey_client_get_or_set(scene->clients[0], group, covey_text(key), compute,
                                             scene, 0, &value, &error),
                     status);
    assert_null(value);
    return error;
}

static void *call(void *argument) {
    struct scene *scene = argument;
    expect(scene, scene->clients[scene->callers++ % 2], "plain", "k", 0, "computed");
    return NULL;
}

static void run_callers(struct scene *scene) {
    struct threads threads = {0};
    threads_start(&threads, scene->awaited_callers, call, scene);
    threads_join(&threads);
}

TEST(threads_and_clients_compute_once) {
    struct scene scene = {.nodes.count = 3, .answer = "computed", .awaited_callers = 16};
    start(&scene);
    run_callers(&scene);
    assert_int_equal(scene.computations, 1);
    require_get(scene.clients[0], "plain", "k", "computed");
    finish(&scene);
}

TEST(a_computation_outlasts_its_hold_and_the_others_timeouts) {
    struct scene scene = {.nodes.count = 1,
                          .answer = "computed",
                          .awaited_callers = 4,
                          .duration = DEFAULT_HOLD + SECOND / 2};
    start(&scene);
    for (size_t i = 0; i < COUNT_OF(scene.clients); i++)
        covey_client_set_timeout(scene.clients[i], 2000);
    run_callers(&scene);
    assert_int_equal(scene.computations, 1);
    assert_int_equal(nodes_counter(&scene.nodes, "plain", "claims_lapsed"), 0);
    finish(&scene);
}

TEST(a_computation_with_no_value_releases_its_claim) {
    struct scene scene = {.nodes.count = 1, .answer = "fail"};
    start(&scene);
    covey_error error = expect_failure(&scene, "plain", "k", COVEY_SOURCE_ERROR);
    assert_string_equal(error.message, "no luck");
    scene.answer = NULL;
    expect_failure(&scene, "plain", "k", COVEY_NOT_FOUND);
    assert_int_equal(nodes_counter(&scene.nodes, "plain", "claims_released"), 2);
    expect_failure(&scene, "nowhere", "k", COVEY_NO_GROUP);
    assert_int_equal(scene.computations, 2);
    finish(&scene);
}

TEST(a_failed_computation_gives_the_stale_value) {
    const char *windows[] = {"stale_if_error", "stale_while_revalidate"};
    for (size_t i = 0; i < COUNT_OF(windows); i++) {
        struct scene scene = {.nodes = {.count = 1, .option = windows[i], .value = "1h"},
                              .answer = "old"};
        start(&scene);
        expect(&scene, scene.clients[0], "plain", "k", 1, "old");
        scene.answer = "fail";
        AWAIT((expect(&scene, scene.clients[0], "plain", "k", 0, "old"), scene.computations > 1));
        finish(&scene);
    }
}

TEST(a_source_comes_before_the_computation) {
    struct scene scene = {.nodes.count = 1, .answer = "computed"};
    start(&scene);
    expect(&scene, scene.clients[0], "g", "k", 0, "k");
    expect(&scene, scene.clients[0], "g", "missing", 0, "computed");
    covey_client_set_timeout(scene.clients[0], 1000);
    expect_failure(&scene, "g", "slow", COVEY_TIMEOUT);
    assert_int_equal(scene.computations, 1);
    scene.nodes.may_load = true;
    finish(&scene);
}

static void compute_from_itself(void *context, covey_bytes key, covey_computation *computation) {
    struct scene *scene = context;
    covey_value *value;
    covey_error error;
    expect(scene, scene->clients[0], "plain", "other", 0, "computed");
    if (covey_client_get_or_set(scene->clients[0], "plain", key, compute, scene, 0, &value, &error))
        covey_computation_fail(computation, error.message);
}

TEST(a_computation_may_need_other_keys_but_not_its_own) {
    struct scene scene = {.nodes.count = 1, .answer = "computed"};
    start(&scene);
    covey_value *value;
    covey_error error;
    assert_int_equal(covey_client_get_or_set(scene.clients[0], "plain", LITERAL("k"),
                                             compute_from_itself, &scene, 0, &value, &error),
                     COVEY_SOURCE_ERROR);
    assert_contains(error.message, "needs that same key");
    finish(&scene);
}

static void recurse(void *client, covey_bytes key, covey_computation *computation) {
    covey_value *value;
    covey_error error;
    if (covey_client_get_or_set(client, "plain", key, recurse, client, 0, &value, &error))
        covey_computation_fail(computation, error.message);
}

TEST(with_nobody_listening_each_call_computes) {
    struct scene scene = {.answer = "computed"};
    struct endpoint endpoint;
    int port = dead_port(false, &endpoint);
    covey_client *client = open_patient(endpoint.text);
    expect(&scene, client, "plain", "k", 0, "computed");
    expect(&scene, client, "plain", "k", 0, "computed");
    assert_int_equal(scene.computations, 2);

    covey_value *value;
    covey_error error;
    assert_int_equal(
        covey_client_get_or_set(client, "plain", LITERAL("k"), recurse, client, 0, &value, &error),
        COVEY_SOURCE_ERROR);
    assert_contains(error.message, "needs that same key");
    covey_client_close(client);
    close(port);
}

static enum mock_action give_value(struct mock *mock, const struct mock_request *request,
                                   struct buffer *reply) {
    (void)mock;
    reply_begin(reply, &request->id, COVEY_OK);
    put_map(reply, 1);
    put_text_field(reply, "value", "cached");
    return MOCK_REPLY;
}

static bool computes(struct scene *scene, covey_client *client) {
    unsigned before = scene->computations;
    covey_value *value;
    require(!covey_client_get_or_set(client, "g", LITERAL("k"), compute, scene, 0, &value, NULL));
    covey_value_release(value);
    return scene->computations > before;
}

TEST(a_frozen_node_is_waited_for_once_and_found_when_it_thaws) {
    struct scene scene = {.answer = "computed"};
    struct mock node = {.handle = give_value, .frozen = true};
    mock_start(&node);
    covey_client *client = open_patient(node.endpoint.text);
    covey_client_set_timeout(client, 700);
    for (int i = 0; i < 10; i++)
        assert_true(computes(&scene, client));
    assert_in_range(node.requests, 0, 5); /* one, unless this process stalls for a timeout */
    node.frozen = false;
    AWAIT(!computes(&scene, client));
    covey_client_close(client);
    mock_stop(&node);
}

TEST(a_released_node_is_named_as_the_cause) {
    covey_bytes reply = LITERAL("\223\253bad_request\265there is no operation");
    struct mock node = {.handle = mock_canned, .context = &reply};
    mock_start(&node);
    struct scene scene = {.clients = {open_patient(node.endpoint.text)}};
    covey_error error = expect_failure(&scene, "g", "k", COVEY_BAD_REQUEST);
    assert_contains(error.message, "release 0.1.0");
    bool swapped;
    assert_int_equal(covey_client_swap(scene.clients[0], "g", reply, NULL, &reply, 0, &swapped,
                                       NULL, NULL, &error),
                     COVEY_BAD_REQUEST);
    assert_contains(error.message, "release 0.1.0");
    finish(&scene);
    mock_stop(&node);
}

int main(void) {
    const struct CMUnitTest tests[] = {
        cmocka_unit_test(threads_and_clients_compute_once),
        cmocka_unit_test(a_computation_outlasts_its_hold_and_the_others_timeouts),
        cmocka_unit_test(a_computation_with_no_value_releases_its_claim),
        cmocka_unit_test(a_failed_computation_gives_the_stale_value),
        cmocka_unit_test(a_source_comes_before_the_computation),
        cmocka_unit_test(a_computation_may_need_other_keys_but_not_its_own),
        cmocka_unit_test(with_nobody_listening_each_call_computes),
        cmocka_unit_test(a_frozen_node_is_waited_for_once_and_found_when_it_thaws),
        cmocka_unit_test(a_released_node_is_named_as_the_cause),
    };
    return cmocka_run_group_tests(tests, NULL, NULL);
}
