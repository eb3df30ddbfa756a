/* Swaps while two nodes each take a key for their own, or one is leaving. The checks of swaps.c and
 * client.c judge them. */
#include "sim/steps.h"

#include "unit/check.h"

static struct sim *cluster_without_source(void) {
    struct sim *sim = sim_new(1);
    sim->lacks_source = true;
    sim_add_nodes(sim, 3);
    sim_run(sim, SECOND);
    history_bind_all(sim);
    return sim;
}

/* Node A lists itself alone from now on. Returns a key that the others take to be B's. */
static int disagree(struct sim *sim) {
    int key = key_of(sim, B);
    give_list(sim, A, 1 << A);
    sim_run(sim, SECOND);
    return key;
}

static void read_and_wait(struct sim *sim, int node, int key) {
    client_read(&sim->nodes[node], key, 5 * SECOND);
    sim_run(sim, SECOND);
}

/* A touch then expects this value. */
static void store_at_b(struct sim *sim, int key) {
    while (!client_write(&sim->nodes[B], WRITE_SET, key, 1))
        history_next_version(&sim->keys[key]);
    sim_run(sim, SECOND);
    read_and_wait(sim, B, key);
    assert_int_equal(sim->last_status, COVEY_OK);
}

TEST(a_swap_takes_no_value_that_a_third_node_is_dropping) {
    struct sim *sim = cluster_without_source();
    int key = disagree(sim);
    store_at_b(sim, key);
    network_cut(&sim->nodes[C], &sim->nodes[B], 20 * MILLISECOND);
    client_write(&sim->nodes[C], WRITE_FLUSH, 0, 0);
    sim_run(sim, 5 * MILLISECOND);
    network_cut(&sim->nodes[A], &sim->nodes[C], 40 * MILLISECOND);
    client_touch(&sim->nodes[A], key);
    sim_run(sim, SECOND);
    read_and_wait(sim, A, key);
    assert_int_equal(sim->last_status, COVEY_NOT_FOUND);
    finish(sim);
}

TEST(a_swap_takes_no_value_that_its_own_node_is_dropping) {
    struct sim *sim = cluster_without_source();
    int key = disagree(sim);
    sim->slowness = 0.1; /* so that a drop is sometimes overtaken */
    for (int round = 0; round < 100; round++) {
        store_at_b(sim, key);
        client_write(&sim->nodes[A], WRITE_DELETE, key, 1);
        client_touch(&sim->nodes[A], key);
        sim_run(sim, SECOND);
        read_and_wait(sim, A, key);
        assert_int_equal(sim->last_status, COVEY_NOT_FOUND);
    }
    finish(sim);
}

TEST(of_two_owners_one_swaps_at_a_time_and_neither_starves) {
    struct sim *sim = cluster_without_source();
    for (int node = A; node <= C; node++)
        give_list(sim, node, node == C ? 1 << A | 1 << B | 1 << C : 1U << node | 1 << C);
    sim_run(sim, 3 * SECOND);
    sim->keeps_counters = true;
    sim->slowness = 0.05;
    for (int round = 0; round < 3000; round++) {
        client_increment(&sim->nodes[sim_below(sim, 3)], (int)sim_below(sim, COUNTERS));
        sim_run(sim, sim_below(sim, 10 * MILLISECOND));
    }
    sim_run(sim, WRITE_TIMEOUT);
    assert_true(sim->increments > 300);
    finish(sim);
}

TEST(a_node_that_is_leaving_stores_nothing_for_a_peer) {
    struct sim *sim = cluster_without_source();
    int key = key_of(sim, B);
    node_leave(&sim->nodes[B]);
    network_cut(&sim->nodes[C], &sim->nodes[B], 20 * MILLISECOND); /* so that it stays a while */
    assert_true(client_write(&sim->nodes[A], WRITE_SET, key, 1));
    sim_run(sim, SECOND);
    assert_int_equal(sim->messages[PEER_HANDOFF], 0);
    read_and_wait(sim, C, key);
    assert_int_equal(sim->last_status, COVEY_OK);
    finish(sim);
}

int run_swap_tests(void) {
    const struct CMUnitTest tests[] = {
        cmocka_unit_test(a_swap_takes_no_value_that_a_third_node_is_dropping),
        cmocka_unit_test(a_swap_takes_no_value_that_its_own_node_is_dropping),
        cmocka_unit_test(of_two_owners_one_swaps_at_a_time_and_neither_starves),
        cmocka_unit_test(a_node_that_is_leaving_stores_nothing_for_a_peer),
    };
    return cmocka_run_group_tests(tests, NULL, NULL);
}
