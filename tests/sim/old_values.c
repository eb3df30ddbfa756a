/* Ways in which an old value could outlast a write, each played step by step. history.c judges the
 * reads. */
#include "sim/steps.h"

#include "unit/check.h"

static void restart(struct sim *sim, int node) {
    node_crash(&sim->nodes[node], false);
    sim_run(sim, 5 * MILLISECOND);
    node_start(&sim->nodes[node]);
    sim_run(sim, 20 * MILLISECOND);
}

static void read_everywhere(struct sim *sim) {
    for (int node = 0; node < sim->node_count; node++)
        read_all(sim, node);
}

/* For what history.c would excuse, and the nodes put right all the same. */
static void expect_latest(struct sim *sim) {
    for (int key = 0; key < sim->key_count; key++)
        sim->keys[key].floor = sim->keys[key].version;
}

/* A and B list each other alone. C lists all three, and has its own keys cached. */
static struct sim *cluster_with_a_newcomer(void) {
    struct sim *sim = settled_cluster(2);
    history_bind_all(sim);
    sim_add_nodes(sim, 1);
    sim_run(sim, SECOND);
    read_all(sim, C);
    return sim;
}

static void agree_and_read(struct sim *sim) {
    sim_run(sim, 2 * SECOND);
    for (int node = 0; node < sim->node_count; node++)
        node_learn_members(&sim->nodes[node]);
    sim_run(sim, SECOND);
    read_everywhere(sim);
    finish(sim);
}

TEST(a_restarted_node_writes_to_one_that_it_does_not_list) {
    struct sim *sim = cluster_with_a_newcomer();
    restart(sim, A);
    delete_all_now(sim, B);
    sim_run(sim, 20 * MILLISECOND); /* C connects again after 100 ms */
    assert_int_equal(sim->clean_writes, sim->key_count);
    read_all(sim, C);
    agree_and_read(sim);
}

TEST(a_restarted_node_flushes_one_that_it_does_not_list) {
    struct sim *sim = cluster_with_a_newcomer();
    restart(sim, A);
    client_write(&sim->nodes[A], WRITE_FLUSH, 0, 0);
    sim_run(sim, 20 * MILLISECOND);
    assert_int_equal(sim->clean_writes, 1);
    read_all(sim, C);
    agree_and_read(sim);
}

TEST(a_node_that_no_writer_knew_of_drops_its_entries_when_they_meet) {
    struct sim *sim = cluster_with_a_newcomer();
    network_stall(&sim->nodes[C], &sim->nodes[A], SECOND);
    network_stall(&sim->nodes[C], &sim->nodes[B], SECOND);
    node_crash(&sim->nodes[B], false);
    restart(sim, A);
    node_start(&sim->nodes[B]);
    write_all(sim, B);
    assert_int_equal(sim->clean_writes, sim->key_count);
    expect_latest(sim);
    agree_and_read(sim);
}

/* C is frozen with its keys cached, and has missed a delete of them. */
static struct sim *cluster_with_a_frozen_node(int size) {
    struct sim *sim = settled_cluster(size);
    read_all(sim, A);
    node_freeze(&sim->nodes[size - 1], 4 * SECOND);
    sim_run(sim, 3 * SECOND);
    write_all(sim, A);
    assert_int_equal(sim->last_unreached, 1);
    return sim;
}

TEST(a_restarted_node_takes_nothing_from_one_that_missed_a_write) {
    struct sim *sim = cluster_with_a_frozen_node(3);
    restart(sim, B);
    read_all(sim, B);
    sim_run(sim, 3 * SECOND);
    finish(sim);
}

TEST(a_frozen_node_drops_its_entries_if_all_who_knew_have_restarted) {
    for (int size = 2; size <= 3; size++) {
        struct sim *sim = cluster_with_a_frozen_node(size);
        for (int node = 0; node < size - 1; node++)
            node_crash(&sim->nodes[node], false);
        for (int node = 0; node < size - 1; node++)
            node_start(&sim->nodes[node]);
        expect_latest(sim);
        read_all(sim, A);
        sim_run(sim, 2 * SECOND);
        read_everywhere(sim);
        finish(sim);
    }
}

/* A cannot reach C, which has its keys cached and has missed a delete of them. */
static struct sim *cluster_with_a_broken_link(void) {
    struct sim *sim = settled_cluster(3);
    read_all(sim, A);
    cut_both_ways(sim, A, C, LONG);
    sim_run(sim, 3 * SECOND);
    write_all(sim, A);
    assert_true(sim->listing_writes > 0);
    return sim;
}

TEST(a_node_that_one_peer_cannot_reach_serves_no_old_value_through_another) {
    struct sim *sim = cluster_with_a_broken_link();
    read_all(sim, B);
    sim_run(sim, 8 * SECOND);
    read_all(sim, B);
    finish(sim);
}

TEST(the_others_know_who_is_behind_before_a_write_is_answered) {
    /* C is found to be down during a flush, or before two deletes of each key. */
    for (int is_flush = 0; is_flush <= 1; is_flush++) {
        struct sim *sim = settled_cluster(3);
        read_all(sim, A);
        cut_both_ways(sim, A, C, LONG);
        sim_run(sim, is_flush ? SECOND : 3 * SECOND);
        if (is_flush)
            client_write(&sim->nodes[A], WRITE_FLUSH, 0, 0);
        for (int round = 0; !is_flush && round < 2; round++)
            delete_all_now(sim, A);
        do
            sim_run(sim, 10);
        while (sim->listing_writes == 0);
        sim_run(sim, 10);
        read_all(sim, B);
        finish(sim);
    }
}

TEST(a_node_that_starts_hears_of_a_missed_write_from_any_that_confirmed_it) {
    struct sim *sim = settled_cluster(4);
    read_all(sim, A);
    /* C can still call A, so it waits for the replay and does not drop its entries as B stops. */
    network_stall(&sim->nodes[A], &sim->nodes[C], LONG);
    sim_run(sim, 3 * SECOND);
    client_write(&sim->nodes[A], WRITE_FLUSH, 0, 0);
    sim_run(sim, SECOND);
    node_crash(&sim->nodes[B], false);
    cut_both_ways(sim, A, B, LONG);
    node_start(&sim->nodes[B]);
    read_all(sim, B);
    sim_run(sim, 3 * SECOND);
    read_all(sim, B);
    finish(sim);
}

TEST(a_node_is_used_again_when_the_one_that_it_is_behind_loses_power) {
    struct sim *sim = cluster_with_a_broken_link();
    node_crash(&sim->nodes[A], true);
    sim_run(sim, 3 * DOWN_AFTER);
    assert_true(cluster_health(sim->nodes[B].cluster).settled);
    expect_latest(sim);
    read_all(sim, B);
    read_all(sim, C);
    finish(sim);
}

TEST(a_writer_does_not_forget_a_node_that_a_silent_member_lists) {
    struct sim *sim = cluster_with_a_broken_link();
    give_list(sim, A, 1U << A | 1U << B);
    sim_run(sim, 12 * SECOND);
    network_stall(&sim->nodes[A], &sim->nodes[B], 3 * SECOND);
    for (int round = 0; round < 50; round++)
        read_all(sim, B);
    finish(sim);
}

TEST(a_node_catches_up_within_2_s_of_contact_though_the_writer_has_lost_power) {
    for (micros phase = 0; phase < SECOND; phase += 100 * MILLISECOND) {
        struct sim *sim = settled_cluster(3);
        read_all(sim, A);
        cut_both_ways(sim, A, C, 10 * SECOND + phase);
        cut_both_ways(sim, B, C, 10 * SECOND + phase);
        sim_run(sim, 3 * SECOND);
        client_write(&sim->nodes[A], WRITE_FLUSH, 0, 0);
        sim_run(sim, SECOND);
        node_crash(&sim->nodes[A], true);
        sim->loss = 1; /* as a SYN would be lost, and not held up */
        sim_run(sim, sim->troubled_until - sim->now);
        sim->loss = 0;
        sim_run(sim, 2 * SECOND);
        expect_latest(sim);
        read_all(sim, C);
        finish(sim);
    }
}

TEST(a_set_that_was_given_up_on_does_not_land_after_a_later_write) {
    /* A gives up on C as the link falls silent, or at once as it is reset. The set then races the
     * ping that would tell C so, hence the many rounds. */
    for (int round = 0; round < 16; round++) {
        struct sim *sim = settled_cluster(3);
        bool is_reset = round % 2;
        micros outage = is_reset ? DOWN_AFTER * 9 / 10 : 2 * DOWN_AFTER;
        sim->random += (uint64_t)round;
        network_cut(&sim->nodes[A], &sim->nodes[C], outage);
        for (int key = 0; key < sim->key_count; key++)
            client_write(&sim->nodes[A], WRITE_SET, key, 1);
        if (is_reset)
            network_break(&sim->nodes[A], &sim->nodes[C]);
        sim_run(sim, outage * 3 / 4);
        write_all(sim, B);
        sim_run(sim, sim->troubled_until - sim->now);
        for (int step = 0; step < 20; step++) {
            read_all_now(sim, C);
            sim_run(sim, MILLISECOND / 10);
        }
        sim_run(sim, 2 * SECOND);
        finish(sim);
    }
}

TEST(a_node_with_no_list_keeps_nothing_and_answers_no_write) {
    struct sim *sim = settled_cluster(3);
    node_crash(&sim->nodes[C], false);
    sim->nodes[C].lacks_list = true;
    sim->troubled_until = sim->now + 3 * SECOND;
    node_start(&sim->nodes[C]);
    sim_run(sim, 2 * SECOND);
    read_all(sim, C);
    assert_int_equal(sim->reads_checked, sim->key_count);
    assert_int_equal(store_entries(group_store(sim->nodes[C].group)), 0);
    assert_false(cluster_health(sim->nodes[C].cluster).started);
    write_all(sim, C);
    assert_int_equal(sim->last_status, COVEY_UNAVAILABLE);
    write_all(sim, A);
    assert_int_equal(sim->clean_writes, sim->key_count);
    read_everywhere(sim);
    agree_and_read(sim);
}

/* B may have renewed its copy between its own drop and the removal. */
TEST(a_flush_recalls_the_hot_copies_of_an_owner_that_has_lost_the_group) {
    struct sim *sim = settled_cluster(3);
    int key = key_of(sim, C);
    while (sim->hot_reads == 0) {
        client_read(&sim->nodes[B], key, SECOND);
        sim_run(sim, 20 * MILLISECOND);
    }
    node_remove_group(&sim->nodes[C], LONG);
    client_write(&sim->nodes[A], WRITE_FLUSH, 0, 0);
    sim_run(sim, 20 * MILLISECOND);
    assert_int_equal(sim->messages[PEER_RECALL], 2);
    finish(sim);
}

int run_old_value_tests(void) {
    const struct CMUnitTest tests[] = {
        cmocka_unit_test(a_restarted_node_writes_to_one_that_it_does_not_list),
        cmocka_unit_test(a_restarted_node_flushes_one_that_it_does_not_list),
        cmocka_unit_test(a_node_that_no_writer_knew_of_drops_its_entries_when_they_meet),
        cmocka_unit_test(a_restarted_node_takes_nothing_from_one_that_missed_a_write),
        cmocka_unit_test(a_frozen_node_drops_its_entries_if_all_who_knew_have_restarted),
        cmocka_unit_test(a_node_that_one_peer_cannot_reach_serves_no_old_value_through_another),
        cmocka_unit_test(the_others_know_who_is_behind_before_a_write_is_answered),
        cmocka_unit_test(a_node_that_starts_hears_of_a_missed_write_from_any_that_confirmed_it),
        cmocka_unit_test(a_node_is_used_again_when_the_one_that_it_is_behind_loses_power),
        cmocka_unit_test(a_writer_does_not_forget_a_node_that_a_silent_member_lists),
        cmocka_unit_test(a_node_catches_up_within_2_s_of_contact_though_the_writer_has_lost_power),
        cmocka_unit_test(a_set_that_was_given_up_on_does_not_land_after_a_later_write),
        cmocka_unit_test(a_node_with_no_list_keeps_nothing_and_answers_no_write),
        cmocka_unit_test(a_flush_recalls_the_hot_copies_of_an_owner_that_has_lost_the_group),
    };
    return cmocka_run_group_tests(tests, NULL, NULL);
}
