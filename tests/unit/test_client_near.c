/* The client's near cache, against embedded nodes. */
#include "unit/client_rig.h"

#include <stdlib.h>

static covey_client *open_near(const struct nodes *nodes) {
    covey_client *client = open_patient(nodes->endpoints[0].text);
    require(!covey_client_set_near_cache(client, MIB, NULL));
    return client;
}

static void start(struct nodes *nodes, size_t count, const char *lease) {
    *nodes = (struct nodes){.count = count, .option = lease ? "near_lease" : NULL, .value = lease};
    nodes_start(nodes);
}

static bool stats_have(covey_client *client, const char *text) {
    char *json;
    require(!covey_client_stats(client, &json, NULL));
    bool has = strstr(json, text);
    free(json);
    return has;
}

static bool is_hit(covey_client *client, const char *group, const char *key, const char *text) {
    uint64_t hits = covey_client_near_stats(client).hits;
    require_get(client, group, key, text);
    return covey_client_near_stats(client).hits > hits;
}

TEST(the_first_get_is_kept_and_the_second_is_a_hit) {
    for (size_t count = 1; count <= 3; count += 2) {
        struct nodes nodes;
        start(&nodes, count, "10s");
        covey_client *client = open_near(&nodes);
        for (unsigned i = 0; i < 30; i++) {
            struct key key = key_of("key", i);
            assert_false(is_hit(client, "g", key.text, key.text));
            assert_true(is_hit(client, "g", key.text, key.text));
        }
        covey_near_stats stats = covey_client_near_stats(client);
        assert_int_equal(stats.misses, 30);
        assert_int_equal(stats.entries, 30);
        assert_int_equal(stats.leases, count);
        assert_int_equal(nodes_counter(&nodes, "g", "gets"), 30);
        assert_int_equal(nodes_counter(&nodes, "g", "peer_fetches"), 0);
        assert_int_equal(covey_client_set_near_cache(client, MIB, NULL), COVEY_BAD_REQUEST);
        covey_client_close(client);
        nodes_stop(&nodes);
    }
}

static void never_compute(void *context, covey_bytes key, covey_computation *computation) {
    (void)context;
    (void)key;
    covey_computation_fail(computation, "it was computed");
}

TEST(get_many_and_get_or_set_share_the_copies) {
    struct nodes nodes;
    start(&nodes, 3, "10s");
    covey_client *client = open_near(&nodes);
    const char *texts[] = {"a", "b", "c", "d", "e", "f"};
    covey_bytes keys[COUNT_OF(texts)];
    covey_result results[COUNT_OF(texts)];
    for (size_t i = 0; i < COUNT_OF(texts); i++)
        keys[i] = covey_text(texts[i]);
    covey_value *value;
    require(!covey_client_get_many(client, "g", &keys[2], 2, results, NULL));
    covey_results_release(results, 2);
    require(!covey_client_get_or_set(client, "g", keys[0], never_compute, NULL, 0, &value, NULL));
    require_value(value, "a");
    for (int round = 0; round < 2; round++) {
        require(!covey_client_get_many(client, "g", keys, COUNT_OF(keys), results, NULL));
        for (size_t i = 0; i < COUNT_OF(keys); i++)
            require_value(results[i].value, texts[i]);
    }
    require(!covey_client_get_or_set(client, "g", keys[5], never_compute, NULL, 0, &value, NULL));
    require_value(value, "f");
    assert_int_equal(covey_client_near_stats(client).misses, COUNT_OF(keys));
    covey_client_close(client);
    nodes_stop(&nodes);
}

struct race {
    covey_client *client;
    atomic_uint written; /* the last number whose write has been answered */
    atomic_bool must_stop;
};

static void *read_number(void *argument) {
    struct race *race = argument;
    while (!race->must_stop) {
        unsigned least = race->written;
        unsigned number = 0;
        covey_value *value;
        covey_status status = covey_client_get(race->client, "plain", LITERAL("k"), &value, NULL);
        require(status == COVEY_OK || status == COVEY_NOT_FOUND);
        if (value)
            memcpy(&number, covey_value_data(value), sizeof number);
        covey_value_release(value);
        require(number >= least);
        sched_yield();
    }
    return NULL;
}

TEST(no_hit_gives_a_value_from_before_a_write) {
    struct nodes nodes;
    start(&nodes, 3, "1s");
    struct race race = {.client = open_near(&nodes)};
    covey_client *writers[] = {open_patient(nodes.endpoints[1].text), race.client};
    struct threads threads = {0};
    threads_start(&threads, 3, read_number, &race);
    for (unsigned number = 1; number <= 100; number++) {
        require(!covey_client_set(writers[number % 4 == 0], "plain", LITERAL("k"),
                                  bytes_of(&number, sizeof number), 0, NULL, NULL));
        race.written = number;
        uint64_t hits = covey_client_near_stats(race.client).hits;
        if (number % 2)
            AWAIT(covey_client_near_stats(race.client).hits > hits);
    }
    race.must_stop = true;
    threads_join(&threads);
    assert_true(covey_client_near_stats(race.client).recalls >= 50);
    covey_client_close(writers[0]);
    covey_client_close(race.client);
    nodes_stop(&nodes);
}

TEST(a_lease_is_renewed_while_the_program_does_nothing) {
    struct nodes nodes;
    start(&nodes, 1, "300ms");
    covey_client *client = open_near(&nodes);
    AWAIT(is_hit(client, "g", "k", "k"));
    bool has_lasted = false;
    for (int i = 0; i < 20 && !has_lasted; i++) { /* a busy machine may delay a renewal */
        wakeup_wait(-1, clock_now() + 400 * MILLISECOND);
        has_lasted = is_hit(client, "g", "k", "k");
    }
    assert_true(has_lasted);
    covey_client_close(client);
    nodes_stop(&nodes);
}

TEST(closing_gives_the_lease_back) {
    struct nodes nodes;
    start(&nodes, 1, "10s");
    covey_client *client = open_near(&nodes);
    covey_client *observer = open_patient(nodes.endpoints[0].text);
    require_get(client, "g", "k", "k");
    assert_true(stats_have(observer, "\"near_leases\":1"));
    micros began = clock_now();
    covey_client_close(client);
    AWAIT(stats_have(observer, "\"near_leases\":0"));
    assert_true(clock_now() - began < 5 * SECOND); /* so it has not just run out */
    covey_client_close(observer);
    nodes_stop(&nodes);
}

TEST(copies_go_with_their_node_and_come_back_with_it) {
    struct nodes nodes;
    start(&nodes, 1, "1s");
    covey_client *client = open_near(&nodes);
    AWAIT(is_hit(client, "g", "k", "k"));
    nodes_restart(&nodes, 0);
    AWAIT(covey_client_near_stats(client).entries == 0);
    AWAIT(is_hit(client, "g", "k", "k"));
    nodes_stop(&nodes);
    AWAIT(covey_client_near_stats(client).leases == 0);
    assert_int_equal(covey_client_near_stats(client).entries, 0);
    covey_client_close(client);
}

TEST(without_a_near_lease_nothing_is_kept) {
    struct nodes nodes;
    start(&nodes, 1, NULL);
    covey_client *client = open_near(&nodes);
    for (int i = 0; i < 10; i++)
        assert_false(is_hit(client, "g", "k", "k"));
    assert_int_equal(covey_client_near_stats(client).leases, 0);
    covey_client_close(client);
    nodes_stop(&nodes);
}

TEST(turning_routing_off_ends_the_leases) {
    struct nodes nodes;
    start(&nodes, 3, "10s");
    covey_client *client = open_near(&nodes);
    for (unsigned i = 0; i < 30; i++)
        require_get(client, "g", key_of("key", i).text, key_of("key", i).text);
    assert_int_equal(covey_client_near_stats(client).leases, 3);
    covey_client_set_routing(client, false);
    AWAIT(covey_client_near_stats(client).leases == 0);
    covey_client_close(client);
    nodes_stop(&nodes);
}

int main(void) {
    const struct CMUnitTest tests[] = {
        cmocka_unit_test(the_first_get_is_kept_and_the_second_is_a_hit),
        cmocka_unit_test(get_many_and_get_or_set_share_the_copies),
        cmocka_unit_test(no_hit_gives_a_value_from_before_a_write),
        cmocka_unit_test(a_lease_is_renewed_while_the_program_does_nothing),
        cmocka_unit_test(closing_gives_the_lease_back),
        cmocka_unit_test(copies_go_with_their_node_and_come_back_with_it),
        cmocka_unit_test(without_a_near_lease_nothing_is_kept),
        cmocka_unit_test(turning_routing_off_ends_the_leases),
    };
    return cmocka_run_group_tests(tests, NULL, NULL);
}
