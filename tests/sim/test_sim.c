/* Checks the promises in seeded scenarios, and in a few fixed ones.
 *
 *   test_sim              1,000 seeds
 *   test_sim COUNT        that many
 *   test_sim COUNT FIRST  from that seed on: `test_sim 1 SEED` plays a failure again */
#include "base/bounds.h"
#include "sim/steps.h"
#include "unit/check.h"

#include <inttypes.h>
#include <stdlib.h>

struct seeds {
    uint64_t count;
    uint64_t first;
};

/* Tracing is slow, so a failing seed is played once more with it on. */
static void explain(void (*play)(struct sim *), uint64_t seed, int key) {
    struct sim *sim = sim_new(seed);
    sim->tracing = true;
    sim->traced_key = key;
    play(sim);
    sim_print_trace(sim);
    print_error("seed %" PRIu64 ": %s\n", seed, sim->failure);
    sim_destroy(sim);
}

static void every_seed_keeps_the_promises(void **state) {
    const struct seeds *seeds = *state;
    unsigned long reads = 0, hot_reads = 0, writes = 0, listing = 0, racing = 0, handoffs = 0;
    unsigned long kept = 0, refused = 0, increments = 0;
    unsigned long near_hits = 0, hot_copies = 0, notifications = 0, swaps = 0;
    for (uint64_t seed = seeds->first; seed < seeds->first + seeds->count; seed++) {
        struct sim *sim = sim_new(seed);
        scenario_play(sim);
        bool failed = sim->failed;
        int key = sim->failed_key;
        reads += sim->reads_checked;
        hot_reads += sim->hot_reads;
        writes += sim->clean_writes + sim->listing_writes;
        listing += sim->listing_writes;
        racing += sim->racing_writes;
        kept += sim->fills_kept;
        refused += sim->fills_refused;
        increments += sim->increments;
        near_hits += sim->near_hits;
        hot_copies += sim->hot_near_copies;
        notifications += sim->notifications;
        swaps += sim->swaps_made;
        handoffs += sim->messages[PEER_HANDOFF];
        sim_destroy(sim);
        if (failed) {
            explain(scenario_play, seed, key);
            fail();
        }
    }
    print_message("%lu reads checked (%lu hot) against %lu writes (%lu listed a node), with %lu "
                  "races of writes and %lu hand-offs\n",
                  reads, hot_reads, writes, listing, racing, handoffs);
    assert_true(seeds->count < 100 || (hot_reads > 0 && listing > 0 && racing > 0 && handoffs > 0));
    print_message("%lu fills kept and %lu refused; %lu increments checked\n", kept, refused,
                  increments);
    assert_true(seeds->count < 100 || (kept > 0 && refused > 0 && increments > 0));
    print_message("%lu near hits checked, with %lu copies of hot copies, %lu notifications and %lu "
                  "swaps\n",
                  near_hits, hot_copies, notifications, swaps);
    assert_true(seeds->count < 100 ||
                (near_hits > 0 && hot_copies > 0 && notifications > 0 && swaps > 0));
}

static void counters_outlast_orderly_changes(void **state) {
    const struct seeds *seeds = *state;
    for (uint64_t seed = seeds->first; seed <= seeds->first + seeds->count / 5; seed++) {
        struct sim *sim = sim_new(seed);
        scenario_play_counters(sim);
        bool failed = sim->failed || sim->increments == 0;
        sim_destroy(sim);
        if (failed) {
            explain(scenario_play_counters, seed, ANY_KEY);
            fail();
        }
    }
}

TEST(a_write_costs_one_round_trip_at_any_size) {
    struct sim *sim = settled_cluster(40);
    read_all(sim, 1);
    write_all(sim, 0);
    assert_int_equal(sim->clean_writes, sim->key_count);
    assert_in_range(sim->messages[PEER_WRITE], 1, sim->key_count);
    assert_int_equal(sim->messages[PEER_DROP] + sim->messages[PEER_RECALL], 0);
    finish(sim);
}

TEST(a_stampede_makes_one_load_of_each_key_as_its_owner_dies) {
    struct sim *sim = settled_cluster(5);
    node_crash(&sim->nodes[4], false);
    for (int round = 0; round < 3; round++) {
        for (int node = 0; node < 4; node++) {
            for (int key = 0; key < 6; key++)
                client_read(&sim->nodes[node], key, 5 * SECOND);
        }
        sim_run(sim, MILLISECOND / 2);
    }
    sim_run(sim, SECOND);
    assert_int_equal(sim->loads, 6);
    finish(sim);
}

TEST(a_stand_in_keeps_nothing_while_the_owner_may_rely_on_its_lease) {
    struct sim *sim = settled_cluster(2);
    sim->troubled_until = sim->now + 5 * SECOND;
    network_break(&sim->nodes[0], &sim->nodes[1]);
    while (!sim->failed && cluster_health(sim->nodes[0].cluster).peers_down == 0)
        sim_run(sim, 10);
    sim->stalled_until[0][1] = sim->troubled_until;
    /* The reply to a ping of the owner's would revoke the ownership lease. */
    sim->stalled_until[1][0] = sim->now + 400 * MILLISECOND;
    read_all(sim, 0);
    write_all(sim, 1);
    assert_true(sim->clean_writes > 0);
    assert_int_equal(sim->messages[PEER_DROP], 0);
    read_all(sim, 0);
    sim_run(sim, 5 * SECOND);
    finish(sim);
}

TEST(a_missed_write_outlives_the_node_that_noted_it) {
    struct sim *sim = settled_cluster(4);
    read_all(sim, 0);
    node_freeze(&sim->nodes[3], 6 * SECOND);
    sim_run(sim, 3 * SECOND);
    write_all(sim, 0);
    assert_int_equal(sim->last_unreached, 1);
    for (int node = 0; node < 3; node++) { /* a rolling restart of all who know */
        node_crash(&sim->nodes[node], false);
        sim_run(sim, 100 * MILLISECOND);
        node_start(&sim->nodes[node]);
        sim_run(sim, 500 * MILLISECOND);
    }
    sim_run(sim, sim->nodes[3].frozen_until + 2 * SECOND - sim->now);
    for (int key = 0; key < sim->key_count; key++)
        sim->keys[key].floor = sim->keys[key].version;
    read_all(sim, 3);
    finish(sim);
}

TEST(a_node_that_was_struck_off_drops_everything_on_its_return) {
    struct sim *sim = settled_cluster(3);
    read_all(sim, 0);
    node_freeze(&sim->nodes[2], 20 * SECOND);
    sim->nodes[2].listed = false;
    node_learn_members(&sim->nodes[0]);
    node_learn_members(&sim->nodes[1]);
    sim_run(sim, 15 * SECOND);
    write_all(sim, 0);
    assert_int_equal(sim->last_unreached, 0);
    sim_run(sim, 7 * SECOND);
    read_all(sim, 2);
    read_all(sim, 0);
    finish(sim);
}

TEST(a_second_process_under_a_name_does_not_displace_the_first) {
    struct sim *sim = settled_cluster(2);
    struct node *twin = &sim->nodes[2];
    sim_add_nodes(sim, 1);
    node_crash(twin, false);
    twin->listed = false;
    node_learn_members(twin);
    memcpy(twin->name, sim->nodes[1].name, sizeof twin->name);
    node_start(twin);
    sim_run(sim, 100 * MILLISECOND);
    node_crash(twin, false);
    sim_run(sim, 2 * SECOND);
    assert_true(cluster_health(sim->nodes[0].cluster).settled);
    int sets = 0;
    for (int key = 0; key < sim->key_count; key++)
        sets += client_write(&sim->nodes[1], WRITE_SET, key, 1);
    sim_run(sim, 100 * MILLISECOND);
    assert_int_equal(sim->clean_writes, sets);
    finish(sim);
}

TEST(a_write_that_waits_as_its_group_is_removed_is_told_so) {
    struct sim *sim = sim_new(1);
    struct deferred_work work;
    sim_add_nodes(sim, 2);
    assert_true(client_write(&sim->nodes[0], WRITE_SET, key_of(sim, 0), 1)); /* held at the start */
    node_begin(&sim->nodes[0], &work);
    group_close(&work, sim->nodes[0].group);
    node_finish(&sim->nodes[0], &work);
    sim_run(sim, SECOND);
    assert_int_equal(sim->last_status, COVEY_NO_GROUP);
    finish(sim);
}

TEST(a_node_leaves_within_handoff_time_though_a_peer_is_frozen) {
    struct sim *sim = settled_cluster(3);
    struct node *node = &sim->nodes[0];
    node_configure(node, 60 * SECOND, SECOND);
    sim_run(sim, SECOND);
    node_freeze(&sim->nodes[2], 60 * SECOND);
    node_leave(node);
    sim_run(sim, SECOND + MILLISECOND);
    assert_null(node->cache);
    finish(sim);
}

TEST(a_short_get_through_a_peer_takes_the_stale_value_from_a_hung_source) {
    struct sim *sim = sim_new(1);
    sim->policy.ttl = SECOND;
    sim->policy.stale_if_error = LONG;
    sim_add_nodes(sim, 2);
    sim_run(sim, SECOND);
    int key = key_of(sim, B);
    client_read(&sim->nodes[A], key, SECOND);
    sim_run(sim, 2 * SECOND);
    sim->load_time = 1000 * LONG;
    client_read(&sim->nodes[A], key, 30 * MILLISECOND);
    sim_run(sim, 30 * MILLISECOND);
    assert_int_equal(sim->reads_checked, 2);
    finish(sim);
}

struct bulk {
    struct write write;
    unsigned *outcomes;
};

static void bulk_done(struct task *task, struct deferred_work *work) {
    (void)work;
    struct bulk *bulk = OWNER_OF(task, struct bulk, write.done);
    bulk->outcomes[bulk->write.outcome.status]++;
    answer_release(&bulk->write.outcome);
    covey_names_destroy(bulk->write.unreached);
    free(bulk);
}

/* Writes through the first node, unchecked, and counts the status in `outcomes`. */
static void bulk_write(struct sim *sim, struct write like, micros timeout, unsigned *outcomes) {
    struct node *node = &sim->nodes[0];
    struct bulk *bulk = sim_allocate(sizeof *bulk);
    struct deferred_work work;
    node_begin(node, &work);
    bulk->outcomes = outcomes;
    bulk->write = like;
    bulk->write.done.run = bulk_done;
    bulk->write.group = node->group;
    bulk->write.ttl = TTL_OF_GROUP;
    bulk->write.deadline = work.now + timeout;
    cluster_write(node->cluster, &work, &bulk->write);
    node_finish(node, &work);
}

/* Sets a key of that node's `count` times, a millisecond apart. */
static void bulk_sets(struct sim *sim, int owner, int count, size_t size, micros timeout,
                      unsigned *outcomes) {
    struct key_name name = key_name(key_of(sim, owner));
    covey_bytes key = covey_text(name.text);
    void *value = sim_allocate(size);
    struct write set = {
        .kind = WRITE_SET, .keys = &key, .key_count = 1, .value = bytes_of(value, size)};
    for (int i = 0; i < count; i++) {
        bulk_write(sim, set, timeout, outcomes);
        sim_run(sim, MILLISECOND);
    }
    free(value);
}

static struct sim *roomy_cluster(int size) {
    struct sim *sim = sim_new(1);
    sim->policy.memory = 256 * MIB;
    sim->policy.max_value = LIMIT_VALUE;
    sim_add_nodes(sim, size);
    sim_run(sim, SECOND);
    return sim;
}

TEST(writes_that_time_out_do_not_pile_up_in_a_link) {
    struct sim *sim = roomy_cluster(2);
    unsigned outcomes[COVEY_DENIED + 1] = {0};
    node_freeze(&sim->nodes[1], 500 * MILLISECOND);
    bulk_sets(sim, 1, 100, MIB, MILLISECOND, outcomes);
    sim_run(sim, 2 * SECOND);
    assert_int_equal(sim->messages[PEER_WRITE], 64);
    assert_int_equal(outcomes[COVEY_OVERLOADED], 100 - 64);
    bulk_sets(sim, 1, 100, MIB, SECOND, outcomes);
    sim_run(sim, SECOND);
    assert_int_equal(outcomes[COVEY_OK], 100);
    finish(sim);
}

TEST(a_link_that_is_hopelessly_behind_is_given_up) {
    struct sim *sim = roomy_cluster(2);
    unsigned outcomes[COVEY_DENIED + 1] = {0};
    static const char long_key[LIMIT_KEY];
    covey_bytes *keys = sim_allocate(LIMIT_KEYS * sizeof *keys);
    for (size_t i = 0; i < LIMIT_KEYS; i++)
        keys[i] = bytes_of(long_key, sizeof long_key);
    struct write drop = {
        .kind = WRITE_DELETE, .keys = keys, .key_count = LIMIT_KEYS, .skips_owner = true};
    node_freeze(&sim->nodes[1], 5 * SECOND);
    bulk_sets(sim, 1, 2, 60 * MIB, MILLISECOND, outcomes);
    sim_run(sim, DOWN_AFTER / 2); /* its ownership lease ends, so it is sent every write */
    for (int i = 0; i < 4; i++) {
        assert_int_equal(cluster_health(sim->nodes[0].cluster).peers_down, 0);
        bulk_write(sim, drop, SECOND, outcomes);
        sim_run(sim, MILLISECOND);
    }
    free(keys);
    assert_int_equal(cluster_health(sim->nodes[0].cluster).peers_down, 1);
    finish(sim);
}

TEST(a_peer_whose_every_reply_is_late_is_down) {
    struct sim *sim = settled_cluster(2);
    for (; sim->lag < DOWN_AFTER; sim->lag += 50 * MILLISECOND) /* slowly, so it is never silent */
        sim_run(sim, 500 * MILLISECOND);
    assert_int_equal(cluster_health(sim->nodes[0].cluster).peers_down, 1);
    finish(sim);
}

TEST(frozen_owners_leave_room_for_writes_to_others) {
    struct sim *sim = roomy_cluster(4);
    unsigned stuck[COVEY_DENIED + 1] = {0};
    unsigned others[COVEY_DENIED + 1] = {0};
    for (int owner = 1; owner <= 2; owner++) {
        node_freeze(&sim->nodes[owner], SECOND);
        bulk_sets(sim, owner, 100, MIB, 5 * SECOND, stuck);
    }
    bulk_sets(sim, 0, 1, MIB, 5 * SECOND, others);
    bulk_sets(sim, 3, 1, MIB, 5 * SECOND, others);
    sim_run(sim, 10 * MILLISECOND);
    assert_int_equal(others[COVEY_OK], 2);
    finish(sim);
}

TEST(sets_that_are_stored_and_wait_for_a_frozen_peer_take_little_room) {
    struct sim *sim = roomy_cluster(2);
    unsigned outcomes[COVEY_DENIED + 1] = {0};
    node_freeze(&sim->nodes[1], 5 * SECOND);
    sim_run(sim, DOWN_AFTER / 2);
    bulk_sets(sim, 0, 150, MIB, 5 * SECOND, outcomes);
    sim_run(sim, DOWN_AFTER);
    assert_int_equal(outcomes[COVEY_OK], 150);
    finish(sim);
}

int main(int argc, char **argv) {
    struct seeds seeds = {argc > 1 ? strtoull(argv[1], NULL, 10) : 1000,
                          argc > 2 ? strtoull(argv[2], NULL, 10) : 1};
    const struct CMUnitTest tests[] = {
        cmocka_unit_test_prestate(every_seed_keeps_the_promises, &seeds),
        cmocka_unit_test_prestate(counters_outlast_orderly_changes, &seeds),
        cmocka_unit_test(a_write_costs_one_round_trip_at_any_size),
        cmocka_unit_test(a_stampede_makes_one_load_of_each_key_as_its_owner_dies),
        cmocka_unit_test(a_stand_in_keeps_nothing_while_the_owner_may_rely_on_its_lease),
        cmocka_unit_test(a_missed_write_outlives_the_node_that_noted_it),
        cmocka_unit_test(a_node_that_was_struck_off_drops_everything_on_its_return),
        cmocka_unit_test(a_second_process_under_a_name_does_not_displace_the_first),
        cmocka_unit_test(a_write_that_waits_as_its_group_is_removed_is_told_so),
        cmocka_unit_test(a_node_leaves_within_handoff_time_though_a_peer_is_frozen),
        cmocka_unit_test(a_short_get_through_a_peer_takes_the_stale_value_from_a_hung_source),
        cmocka_unit_test(writes_that_time_out_do_not_pile_up_in_a_link),
        cmocka_unit_test(a_link_that_is_hopelessly_behind_is_given_up),
        cmocka_unit_test(a_peer_whose_every_reply_is_late_is_down),
        cmocka_unit_test(frozen_owners_leave_room_for_writes_to_others),
        cmocka_unit_test(sets_that_are_stored_and_wait_for_a_frozen_peer_take_little_room),
    };
    return run_old_value_tests() + run_containment_tests() + run_swap_tests() +
           run_near_cache_tests() + cmocka_run_group_tests(tests, NULL, NULL);
}
