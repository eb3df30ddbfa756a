/* What keeps old values out must not cost more than it has to: one node's trouble empties no other
 * node and holds up none. */
#include "sim/steps.h"

#include "unit/check.h"

static uint64_t entries_at(struct sim *sim, int node) {
    return store_entries(group_store(sim->nodes[node].group));
}

/* Every key is cached, or is an absent row that is never kept. */
static void assert_all_cached(struct sim *sim, int node) {
    unsigned long before = sim->loads;
    unsigned long absent = 0;
    for (int key = 0; key < sim->key_count; key++)
        absent += version_is_absent(key, sim->keys[key].version);
    read_all(sim, node);
    assert_int_equal(sim->loads - before, absent);
}

/* With `silently`, its address drops packets afterwards, as a deleted container's may. */
static void leave(struct sim *sim, int node, bool silently) {
    node_leave(&sim->nodes[node]);
    while (sim->nodes[node].cache && !sim->failed)
        sim_run(sim, 20);
    sim->nodes[node].host_down = silently;
}

static void restart_in_good_order(struct sim *sim, int node) {
    leave(sim, node, false);
    sim_run(sim, 500 * MILLISECOND);
    node_start(&sim->nodes[node]);
    sim_run(sim, 5 * SECOND);
}

TEST(a_node_that_can_call_nobody_does_not_split_the_others) {
    struct sim *sim = settled_cluster(4);
    for (int node = B; node <= D; node++)
        network_stall(&sim->nodes[A], &sim->nodes[node], LONG);
    sim_run(sim, 3 * SECOND);
    write_all(sim, A);
    assert_int_equal(sim->last_unreached, 3);
    sim_run(sim, 3 * SECOND);
    for (int node = B; node <= D; node++)
        read_all(sim, node);
    assert_in_range(sim->loads, sim->key_count, sim->key_count + 2 * sim->key_count / 7);
    finish(sim);
}

TEST(a_host_that_returns_empties_no_other_node) {
    struct sim *sim = settled_cluster(3);
    node_crash(&sim->nodes[C], true);
    sim_run(sim, 5 * SECOND);
    read_all(sim, A);
    node_freeze(&sim->nodes[A], DOWN_AFTER * 3 / 4);
    sim_run(sim, 5 * SECOND);
    restart_in_good_order(sim, B);
    node_start(&sim->nodes[C]);
    sim_run(sim, 5 * SECOND);
    assert_all_cached(sim, A);
    finish(sim);
}

TEST(replacing_every_node_loses_no_entry_and_waits_for_none_that_has_left) {
    struct sim *sim = settled_cluster(3);
    read_all(sim, A);
    for (int old = A; old <= C; old++) {
        leave(sim, old, true);
        sim_run(sim, 100 * MILLISECOND);
        sim->nodes[old].listed = false;
        sim_add_nodes(sim, 1);
        for (int node = 0; node < sim->node_count; node++)
            node_learn_members(&sim->nodes[node]);
        sim_run(sim, 100 * MILLISECOND);
        assert_true(sim->nodes[sim->node_count - 1].has_started);
        sim_run(sim, 4 * SECOND);
    }
    sim_run(sim, 20 * SECOND);
    assert_all_cached(sim, D);
    finish(sim);
}

TEST(taking_over_a_missed_write_empties_only_the_node_that_missed_it) {
    struct sim *sim = settled_cluster(5);
    read_all(sim, A);
    restart_in_good_order(sim, C);
    restart_in_good_order(sim, C); /* so it has handed entries on, long before */
    sim_run(sim, LONG);
    int key = key_of(sim, A);
    cut_both_ways(sim, A, C, 20 * SECOND);
    sim_run(sim, 3 * SECOND);
    client_write(&sim->nodes[A], WRITE_DELETE, key, 1);
    sim_run(sim, SECOND);
    uint64_t before = entries_at(sim, B);
    restart_in_good_order(sim, A);
    sim_run(sim, 30 * SECOND);
    assert_true(before > 0);
    assert_int_equal(entries_at(sim, B), before);
    finish(sim);
}

TEST(a_node_that_waits_for_a_silent_one_to_start_is_given_no_keys) {
    struct sim *sim = settled_cluster(5);
    node_crash(&sim->nodes[E], true);
    sim_run(sim, 5 * SECOND);
    leave(sim, B, false);
    node_start(&sim->nodes[B]);
    sim_run(sim, 300 * MILLISECOND);
    read_all(sim, A);
    assert_int_equal(sim->open_requests, 0);
    sim_run(sim, DOWN_AFTER);
    assert_true(cluster_health(sim->nodes[A].cluster).settled);
    finish(sim);
}

TEST(clusters_that_a_mistaken_list_has_joined_come_apart) {
    struct sim *sim = settled_cluster(4);
    const unsigned first = 1U << A | 1U << B;
    const unsigned second = 1U << C | 1U << D;
    for (int node = A; node <= D; node++)
        give_list(sim, node, node <= B ? first : second);
    sim_run(sim, 5 * SECOND);
    give_list(sim, B, first | 1U << C);
    sim_run(sim, 5 * SECOND);
    assert_false(cluster_health(sim->nodes[D].cluster).settled);
    give_list(sim, B, first);
    sim_run(sim, 5 * SECOND);
    for (int node = A; node <= D; node++) {
        assert_true(cluster_health(sim->nodes[node].cluster).settled);
        assert_int_equal(cluster_health(sim->nodes[node].cluster).peers_down, 0);
    }
    finish(sim);
}

TEST(a_survivor_drops_its_entries_once_for_a_peer_that_hung_and_was_killed) {
    struct sim *sim = settled_cluster(2);
    node_freeze(&sim->nodes[B], LONG);
    sim_run(sim, 3 * SECOND);
    node_crash(&sim->nodes[B], false);
    sim_run(sim, 3 * SECOND);
    read_all(sim, A);
    node_start(&sim->nodes[B]);
    sim_run(sim, 3 * SECOND);
    assert_all_cached(sim, A);
    finish(sim);
}

TEST(a_lower_down_after_holds_at_once_and_harms_no_healthy_peer) {
    struct sim *sim = settled_cluster(3);
    for (int node = A; node <= C; node++)
        node_configure(&sim->nodes[node], LONG, 5 * SECOND);
    sim_run(sim, 10 * SECOND);
    for (int node = A; node <= C; node++)
        node_configure(&sim->nodes[node], DOWN_AFTER, 5 * SECOND);
    for (int step = 0; step < 1000; step++) {
        sim_run(sim, MILLISECOND / 10);
        assert_int_equal(cluster_health(sim->nodes[A].cluster).peers_down, 0);
    }
    sim_run(sim, SECOND);
    node_freeze(&sim->nodes[C], LONG);
    read_all(sim, A);
    sim_run(sim, DOWN_AFTER);
    assert_int_equal(sim->reads_checked, sim->key_count);
    finish(sim);
}

int run_containment_tests(void) {
    const struct CMUnitTest tests[] = {
        cmocka_unit_test(a_node_that_can_call_nobody_does_not_split_the_others),
        cmocka_unit_test(a_host_that_returns_empties_no_other_node),
        cmocka_unit_test(replacing_every_node_loses_no_entry_and_waits_for_none_that_has_left),
        cmocka_unit_test(taking_over_a_missed_write_empties_only_the_node_that_missed_it),
        cmocka_unit_test(a_node_that_waits_for_a_silent_one_to_start_is_given_no_keys),
        cmocka_unit_test(clusters_that_a_mistaken_list_has_joined_come_apart),
        cmocka_unit_test(a_survivor_drops_its_entries_once_for_a_peer_that_hung_and_was_killed),
        cmocka_unit_test(a_lower_down_after_holds_at_once_and_harms_no_healthy_peer),
    };
    return cmocka_run_group_tests(tests, NULL, NULL);
}
