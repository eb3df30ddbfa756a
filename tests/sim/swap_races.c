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

/* A and B each list themselves alone. C lists both, which keeps them in contact. */
static struct sim *cluster_with_two_owners(void) {
    struct sim *sim = cluster_without_source();
    give_list(sim, A, 1 << A);
    give_list(sim, B, 1 << B);
    sim_run(sim, 3 * SECOND);
    sim->keeps_counters = true;
    return sim;
}

TEST(a_swap_that_has_given_way_starts_over) {
    struct sim *sim = cluster_with_two_owners();
    network_cut(&sim->nodes[B], &sim->nodes[C], 100 * MILLISECOND);
    client_increment(&sim->nodes[B], 0);
    sim_run(sim, 10 * MILLISECOND);
    client_increment(&sim->nodes[A], 0);
    for (int i = 0; i < 8000 && store_entries(group_store(sim->nodes[A].group)) == 0; i++)
        sim_run(sim, 10);
    assert_int_equal(store_entries(group_store(sim->nodes[A].group)), 1);
    network_cut(&sim->nodes[A], &sim->nodes[B], 200 * MILLISECOND); /* before its drop arrives */
    sim_run(sim, SECOND);
    assert_int_equal(sim->counter_starts[0], 1);
    finish(sim);
}

TEST(of_two_owners_one_swaps_at_a_time_and_neither_starves) {
    struct sim *sim = cluster_with_two_owners();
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

/* D is new, and only C has the old list. The wait shifts the writes against the pings. */
TEST(a_hand_off_is_not_refused_for_a_write_that_ended_since_the_last_ping) {
    for (micros wait = 0; wait < DOWN_AFTER / 4; wait += 20 * MILLISECOND) {
        struct sim *sim = sim_new(1);
        sim->lacks_source = true;
        sim_add_nodes(sim, 3);
        sim_run(sim, SECOND);
        sim_add_nodes(sim, 1);
        node_learn_members(&sim->nodes[A]);
        node_learn_members(&sim->nodes[B]);
        sim_run(sim, SECOND + wait);
        int key = 0;
        while (!sees_owner(sim, A, key, D) || !sees_owner(sim, C, key, A))
            assert_in_range(++key, 0, MOST_KEYS - 1);
        assert_true(client_write(&sim->nodes[D], WRITE_DELETE, key, 1));
        sim_run(sim, 10 * MILLISECOND);
        assert_true(client_write(&sim->nodes[C], WRITE_SET, key, 1));
        sim_run(sim, 260 * MILLISECOND); /* so that A hands off as soon as the lists agree */
        node_learn_members(&sim->nodes[C]);
        sim_run(sim, SECOND);

        client_read(&sim->nodes[D], key, SECOND);
        sim_run(sim, 10 * MILLISECOND);
        assert_int_equal(sim->last_status, COVEY_OK);
        finish(sim);
    }
}

int run_swap_tests(void) {
    const struct CMUnitTest tests[] = {
        cmocka_unit_test(a_swap_takes_no_value_that_a_third_node_is_dropping),
        cmocka_unit_test(a_swap_takes_no_value_that_its_own_node_is_dropping),
        cmocka_unit_test(a_swap_that_has_given_way_starts_over),
        cmocka_unit_test(of_two_owners_one_swaps_at_a_time_and_neither_starves),
        cmocka_unit_test(a_node_that_is_leaving_stores_nothing_for_a_peer),
        cmocka_unit_test(a_hand_off_is_not_refused_for_a_write_that_ended_since_the_last_ping),
    };
    return cmocka_run_group_tests(tests, NULL, NULL);
}
