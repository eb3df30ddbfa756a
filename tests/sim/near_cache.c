/* Near caches: the races that random seeds seldom reach, and what a write has to wait for. */
#include "cache/client_lease.h"
#include "sim/steps.h"
#include "unit/check.h"

#define LEASE SECOND
#define AT_ONCE (20 * MILLISECOND)

static struct sim *cluster_with_lease(int size, micros lease) {
    struct sim *sim = sim_new(1);
    sim->policy.near_lease = lease;
    sim->policy.negative_ttl = 10 * LONG;
    sim->troubled_until = NEVER / 2;
    sim_add_nodes(sim, size);
    sim_run(sim, 2 * SECOND + lease);
    return sim;
}

static void get_copy(struct near_client *client, int node, int key) {
    for (int tries = 0; !near_client_read(client, &client->sim->nodes[node], key); tries++) {
        assert_in_range(tries, 0, 20);
        sim_run(client->sim, 15 * MILLISECOND);
    }
}

/* Its clock is slow, which is the way that could do harm. */
static struct near_client *holder(struct sim *sim, int node, int key) {
    struct near_client *client = near_client_add(sim, -1);
    get_copy(client, node, key);
    return client;
}

/* Runs for a millisecond of a wait that began then. */
static void wait_since(struct sim *sim, micros began) {
    assert_string_equal(sim->failure, "");
    assert_in_range(sim->now - began, 0, LONG);
    sim_run(sim, MILLISECOND);
}

static void await_writes(struct sim *sim) {
    for (micros began = sim->now; sim->open_requests > 0;)
        wait_since(sim, began);
    sim_run(sim, MILLISECOND);
    assert_string_equal(sim->failure, "");
    assert_int_equal(sim->last_status, COVEY_OK);
}

static micros time_to_write(struct sim *sim, int node, enum write_kind kind, int key) {
    assert_true(client_write(&sim->nodes[node], kind, key, 1));
    await_writes(sim);
    return sim->last_write_time;
}

static uint64_t counter(struct sim *sim, int node, enum counter which) {
    struct counters counters;
    group_counters(sim->nodes[node].group, &counters);
    return counters.values[which];
}

TEST(a_copy_lasts_until_it_is_written) {
    struct sim *sim = cluster_with_lease(3, LEASE);
    int key = key_of(sim, B);
    struct near_client *client = holder(sim, B, key);
    for (int i = 0; i < 600; i++) {
        sim_run(sim, 100 * MILLISECOND);
        assert_true(near_client_read(client, &sim->nodes[B], key));
    }
    assert_in_range(time_to_write(sim, A, WRITE_DELETE, key), 0, AT_ONCE);
    assert_in_range(time_to_write(sim, A, WRITE_DELETE, key), 0, AT_ONCE);
    assert_int_equal(counter(sim, B, COUNTER_NEAR_RECALLS), 1);
    finish(sim);
}

TEST(a_silent_client_delays_only_its_own_keys_and_only_once) {
    struct sim *sim = cluster_with_lease(1, LEASE);
    struct near_client *silent = holder(sim, A, 0);
    near_client_read(silent, &sim->nodes[A], 1);
    holder(sim, A, 2);
    near_client_cut(silent, LONG);
    assert_in_range(time_to_write(sim, A, WRITE_DELETE, 2), 0, AT_ONCE);
    assert_in_range(time_to_write(sim, A, WRITE_DELETE, 0), LEASE / 2, with_clock_margin(LEASE));
    assert_in_range(time_to_write(sim, A, WRITE_DELETE, 1), 0, AT_ONCE);
    finish(sim);
}

TEST(a_second_write_waits_for_the_holders_of_the_first) {
    const enum write_kind kinds[] = {WRITE_DELETE, WRITE_FLUSH};
    for (int pair = 0; pair < 4; pair++) {
        struct sim *sim = cluster_with_lease(1, LEASE);
        near_client_cut(holder(sim, A, 0), LONG);
        client_write(&sim->nodes[A], kinds[pair / 2], 0, 1);
        time_to_write(sim, A, kinds[pair % 2], 0);
        finish(sim);
    }
}

TEST(more_clients_than_slots_are_all_recalled) {
    struct sim *sim = cluster_with_lease(1, LEASE);
    for (int i = 0; i < MOST_NEAR_CLIENTS; i++)
        holder(sim, A, i % 2);
    assert_in_range(time_to_write(sim, A, WRITE_DELETE, 0), 0, AT_ONCE);
    assert_in_range(counter(sim, A, COUNTER_NEAR_RECALLS), MOST_NEAR_CLIENTS / 2, 41);
    finish(sim);
}

TEST(a_client_that_closes_or_only_pauses_costs_nothing) {
    struct sim *sim = cluster_with_lease(1, LEASE);
    struct near_client *paused = holder(sim, A, 0);
    near_client_stop(holder(sim, A, 1), true);
    near_client_freeze(paused, 3 * LEASE);
    assert_in_range(time_to_write(sim, A, WRITE_DELETE, 1), 0, AT_ONCE);
    sim_run(sim, 3 * LEASE + 2 * AT_ONCE);
    assert_true(near_client_read(paused, &sim->nodes[A], 0));
    finish(sim);
}

TEST(after_a_crash_only_the_dead_nodes_keys_wait) {
    struct sim *sim = cluster_with_lease(3, LEASE);
    int lost = key_of(sim, C);
    int other = key_of(sim, B);
    holder(sim, C, lost);
    node_crash(&sim->nodes[C], false);
    sim_run(sim, AT_ONCE);
    assert_in_range(time_to_write(sim, A, WRITE_DELETE, other), 0, AT_ONCE);
    assert_in_range(time_to_write(sim, A, WRITE_DELETE, lost), LEASE / 2, LEASE + 2 * AT_ONCE);
    assert_in_range(time_to_write(sim, A, WRITE_DELETE, lost), 0, AT_ONCE);
    finish(sim);
}

TEST(a_node_that_restarts_waits_for_its_last_runs_leases) {
    for (int size = 1; size <= 3; size++) {
        struct sim *sim = cluster_with_lease(size, LEASE);
        int key = key_of(sim, A);
        holder(sim, A, key);
        node_crash(&sim->nodes[A], false);
        if (size > 1) /* its peers must tell it */
            sim->policy.near_lease = size == 2 ? LEASE / 10 : 0;
        node_start(&sim->nodes[A]);
        sim_run(sim, AT_ONCE);
        time_to_write(sim, A, WRITE_DELETE, key);
        finish(sim);
    }
}

TEST(a_lease_longer_than_down_after_outlasts_a_power_cut) {
    struct sim *sim = cluster_with_lease(3, 3 * SECOND);
    int key = key_of(sim, C);
    holder(sim, C, key);
    node_crash(&sim->nodes[C], true);
    time_to_write(sim, A, WRITE_DELETE, key);
    finish(sim);
}

TEST(a_silent_client_does_not_make_its_node_unreached) {
    struct sim *sim = cluster_with_lease(3, 4 * SECOND);
    near_client_cut(holder(sim, C, key_of(sim, C)), LONG);
    assert_in_range(time_to_write(sim, A, WRITE_FLUSH, 0), DOWN_AFTER, WRITE_TIMEOUT);
    assert_int_equal(sim->last_unreached, 0);
    finish(sim);
}

TEST(an_orderly_restart_delays_no_write) {
    struct sim *sim = cluster_with_lease(3, LEASE);
    int key = key_of(sim, C);
    holder(sim, C, key);
    node_leave(&sim->nodes[C]);
    for (micros began = sim->now; sim->nodes[C].cache;)
        wait_since(sim, began);
    sim_run(sim, AT_ONCE);
    assert_in_range(time_to_write(sim, A, WRITE_DELETE, key), 0, AT_ONCE);
    node_start(&sim->nodes[C]);
    sim_run(sim, AT_ONCE);
    assert_in_range(time_to_write(sim, C, WRITE_DELETE, key), 0, AT_ONCE);
    finish(sim);
}

TEST(a_node_that_leaves_stays_for_a_silent_client) {
    struct sim *sim = cluster_with_lease(3, LEASE);
    int key = key_of(sim, C);
    near_client_cut(holder(sim, C, key), LONG);
    node_leave(&sim->nodes[C]);
    sim_run(sim, LEASE / 2);
    assert_non_null(sim->nodes[C].cache);
    time_to_write(sim, A, WRITE_DELETE, key);
    sim_run(sim, AT_ONCE);
    assert_null(sim->nodes[C].cache);
    finish(sim);
}

TEST(a_key_that_has_moved_is_recalled_before_its_new_owner_writes_alone) {
    for (int is_cut = 0; is_cut <= 1; is_cut++) {
        struct sim *sim = cluster_with_lease(1, 3 * SECOND);
        struct near_client *client = holder(sim, A, 0);
        for (int key = 1; key < sim->key_count; key++)
            near_client_read(client, &sim->nodes[A], key);
        sim_run(sim, AT_ONCE);
        near_client_cut(client, is_cut ? LONG : 0);
        sim_add_nodes(sim, 1);
        node_learn_members(&sim->nodes[A]);
        for (micros began = sim->now; !cluster_health(sim->nodes[B].cluster).settled;)
            wait_since(sim, began);
        assert_false(near_client_read(client, &sim->nodes[A], key_of(sim, B)));
        finish(sim);
    }
}

TEST(a_copy_of_a_hot_copy_is_recalled_through_its_node) {
    struct sim *sim = cluster_with_lease(2, LEASE);
    int key = key_of(sim, B);
    struct near_client *client = holder(sim, A, key);
    assert_in_range(time_to_write(sim, B, WRITE_DELETE, key), 0, AT_ONCE);
    assert_int_equal(counter(sim, A, COUNTER_NEAR_RECALLS), 1);

    get_copy(client, A, key);
    near_client_cut(client, LONG);
    client_write(&sim->nodes[B], WRITE_DELETE, key, 1);
    sim_run(sim, DOWN_AFTER / 4 + AT_ONCE); /* A has run out of patience, and replied */
    time_to_write(sim, B, WRITE_DELETE, key);
    finish(sim);
}

TEST(a_node_that_is_cut_off_stops_serving_within_two_seconds_of_its_return) {
    for (int both_ways = 0; both_ways <= 1; both_ways++) {
        struct sim *sim = cluster_with_lease(2, 4 * SECOND);
        int key = key_of(sim, B);
        struct near_client *client = holder(sim, B, key);
        network_stall(&sim->nodes[A], &sim->nodes[B], 10 * SECOND);
        network_stall(&sim->nodes[B], &sim->nodes[A], both_ways ? 10 * SECOND : 0);
        sim_run(sim, 9900 * MILLISECOND);
        get_copy(client, B, key);
        time_to_write(sim, A, WRITE_DELETE, key);
        assert_int_equal(sim->last_unreached, 1);
        sim_run(sim, sim->stalled_until[A][B] - sim->now);
        near_client_cut(client, LONG);
        sim_run(sim, 2 * SECOND);
        history_bind_all(sim);
        sim_run(sim, MILLISECOND);
        finish(sim);
    }
}

TEST(writes_wait_for_a_copy_of_a_hot_copy_whose_node_has_restarted) {
    struct sim *sim = cluster_with_lease(3, LEASE);
    int key = key_of(sim, A);
    holder(sim, C, key);
    node_crash(&sim->nodes[C], false);
    sim_run(sim, 100 * MILLISECOND);
    node_start(&sim->nodes[C]);
    sim_run(sim, 50 * MILLISECOND);
    client_write(&sim->nodes[A], WRITE_DELETE, key, 1);
    sim_run(sim, AT_ONCE); /* the new run has confirmed */
    time_to_write(sim, A, WRITE_DELETE, key);
    finish(sim);
}

TEST(a_reload_that_turns_leases_off_does_not_lift_the_fence) {
    for (int has_ticked = 0; has_ticked <= 1; has_ticked++) {
        struct sim *sim = cluster_with_lease(1, LEASE);
        near_client_cut(holder(sim, A, 0), LONG);
        node_crash(&sim->nodes[A], false);
        node_start(&sim->nodes[A]);
        sim_run(sim, AT_ONCE);
        sim->policy.near_lease = 0;
        node_reload(&sim->nodes[A]);
        sim_run(sim, has_ticked ? AT_ONCE : 0);
        time_to_write(sim, A, WRITE_DELETE, 0);
        finish(sim);
    }
}

TEST(a_node_that_drops_all_its_entries_recalls_them) {
    struct sim *sim = cluster_with_lease(1, LEASE);
    struct near_client *client = holder(sim, A, 0);
    struct deferred_work work;
    node_begin(&sim->nodes[A], &work);
    cache_flush_all(&work);
    node_finish(&sim->nodes[A], &work);
    sim_run(sim, AT_ONCE);
    assert_false(near_client_read(client, &sim->nodes[A], 0));
    finish(sim);
}

TEST(while_a_recall_is_open_only_the_silent_client_is_told_again) {
    for (int is_flush = 0; is_flush <= 1; is_flush++) {
        struct sim *sim = cluster_with_lease(1, LEASE);
        for (int i = 0; i < 10; i++)
            holder(sim, A, 0);
        near_client_cut(&sim->near_clients[0], LONG);
        client_write(&sim->nodes[A], is_flush ? WRITE_FLUSH : WRITE_DELETE, 0, 1);
        sim_run(sim, AT_ONCE);
        time_to_write(sim, A, WRITE_DELETE, 0);
        assert_int_equal(counter(sim, A, COUNTER_NEAR_RECALLS), 11);
        finish(sim);
    }
}

TEST(no_lease_is_granted_that_a_silent_peer_has_not_heard_of) {
    struct sim *sim = sim_new(1);
    sim->policy.near_lease = LEASE;
    sim_add_nodes(sim, 2);
    cut_both_ways(sim, A, B, 10 * SECOND);
    near_client_add(sim, 0);
    struct client_leases *leases = cache_client_leases(sim->nodes[A].cache);
    sim_run(sim, 9 * SECOND);
    assert_true(cluster_health(sim->nodes[A].cluster).started);
    assert_int_equal(client_leases_terms(leases).count, 0);
    sim_run(sim, 5 * SECOND);
    assert_int_equal(client_leases_terms(leases).count, 1);
    finish(sim);
}

TEST(a_full_record_recalls_and_starts_again) {
    struct sim *sim = sim_new(1);
    sim->policy.near_lease = LEASE;
    sim->policy.memory = 4 * KIB;
    sim_add_nodes(sim, 1);
    sim_run(sim, 2 * LEASE);
    struct near_client *client = holder(sim, A, 0);
    for (int key = 1; key < sim->key_count; key++) {
        near_client_read(client, &sim->nodes[A], key);
        sim_run(sim, AT_ONCE);
        assert_in_range(counter(sim, A, COUNTER_NEAR_BYTES), 0, sim->policy.memory / 8);
    }
    assert_in_range(counter(sim, A, COUNTER_NEAR_OVERFLOWS), 1, 4);
    write_all(sim, A);
    finish(sim);
}

int run_near_cache_tests(void) {
    const struct CMUnitTest tests[] = {
        cmocka_unit_test(a_copy_lasts_until_it_is_written),
        cmocka_unit_test(a_silent_client_delays_only_its_own_keys_and_only_once),
        cmocka_unit_test(a_second_write_waits_for_the_holders_of_the_first),
        cmocka_unit_test(more_clients_than_slots_are_all_recalled),
        cmocka_unit_test(a_client_that_closes_or_only_pauses_costs_nothing),
        cmocka_unit_test(after_a_crash_only_the_dead_nodes_keys_wait),
        cmocka_unit_test(a_node_that_restarts_waits_for_its_last_runs_leases),
        cmocka_unit_test(a_lease_longer_than_down_after_outlasts_a_power_cut),
        cmocka_unit_test(a_silent_client_does_not_make_its_node_unreached),
        cmocka_unit_test(an_orderly_restart_delays_no_write),
        cmocka_unit_test(a_node_that_leaves_stays_for_a_silent_client),
        cmocka_unit_test(a_key_that_has_moved_is_recalled_before_its_new_owner_writes_alone),
        cmocka_unit_test(a_copy_of_a_hot_copy_is_recalled_through_its_node),
        cmocka_unit_test(a_node_that_is_cut_off_stops_serving_within_two_seconds_of_its_return),
        cmocka_unit_test(writes_wait_for_a_copy_of_a_hot_copy_whose_node_has_restarted),
        cmocka_unit_test(a_reload_that_turns_leases_off_does_not_lift_the_fence),
        cmocka_unit_test(a_node_that_drops_all_its_entries_recalls_them),
        cmocka_unit_test(while_a_recall_is_open_only_the_silent_client_is_told_again),
        cmocka_unit_test(no_lease_is_granted_that_a_silent_peer_has_not_heard_of),
        cmocka_unit_test(a_full_record_recalls_and_starts_again),
    };
    return cmocka_run_group_tests(tests, NULL, NULL);
}
