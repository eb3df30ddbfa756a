/* The read path on the owner: one load, lifetimes and the stale windows. */
#include "unit/cache_rig.h"
#include "unit/check.h"

#include <stdio.h>

static struct cache_rig *holding_old(struct policy policy) {
    struct cache_rig *rig = cache_rig_new(policy);
    rig_get(rig, "k");
    rig_give(rig, "old");
    return rig;
}

TEST(readers_share_one_load_and_each_has_its_own_deadline) {
    struct cache_rig *rig = cache_rig_new((struct policy){0});
    struct get *hasty = rig_read(rig, "k", (struct read){.deadline.due = 10 * MILLISECOND});
    struct get *patient = rig_get(rig, "k");
    rig_wait(rig, 10 * MILLISECOND - 1);
    assert_got(hasty, "[waiting]");
    rig_wait(rig, 1);
    assert_got(hasty, "[timeout]");
    rig_give(rig, "v");
    assert_got(patient, "v");
    assert_got(rig_get(rig, "k"), "v");
    assert_int_equal(rig_counter(rig, COUNTER_LOADS), 1);
    assert_int_equal(rig_counter(rig, COUNTER_COALESCED), 1);
    assert_int_equal(rig_counter(rig, COUNTER_HITS), 1);
    cache_rig_destroy(rig);
}

TEST(a_failure_reaches_every_waiter_and_is_not_kept) {
    struct cache_rig *rig = cache_rig_new((struct policy){.negative_ttl = SECOND});
    struct get *first = rig_get(rig, "k");
    struct get *second = rig_get(rig, "k");
    rig_give(rig, "!");
    assert_got(first, "[source_error]");
    assert_bytes(answer_message(&second->read.answer), LITERAL("the source is down"));
    assert_got(rig_get(rig, "k"), "[waiting]");
    cache_rig_destroy(rig);
}

TEST(a_write_detaches_the_running_load) {
    struct cache_rig *rig = cache_rig_new((struct policy){0});
    struct get *before = rig_get(rig, "k");
    rig_delete(rig, "k");
    struct get *after = rig_get(rig, "k");
    rig_give(rig, "old");
    assert_got(before, "old");
    assert_got(after, "[waiting]");
    assert_int_equal(rig_counter(rig, COUNTER_ENTRIES), 0);
    rig_give(rig, "new");
    assert_got(after, "new");
    cache_rig_destroy(rig);
}

TEST(a_value_over_a_quarter_of_the_memory_is_served_and_not_kept) {
    struct cache_rig *rig = cache_rig_new((struct policy){.memory = 400});
    char value[102] = "";
    memset(value, 'v', 101);
    struct get *get = rig_get(rig, "k");
    rig_give(rig, value);
    assert_got(get, value);
    assert_got(rig_get(rig, "k"), "[waiting]");
    rig_give(rig, value + 1);
    assert_got(rig_get(rig, "k"), value + 1);
    assert_int_equal(group_check_value(rig->group, LITERAL("k"), 101, NULL), COVEY_TOO_LARGE);
    cache_rig_destroy(rig);
}

TEST(entries_expire_and_not_found_has_its_own_lifetime) {
    struct cache_rig *rig = holding_old((struct policy){.ttl = 3 * SECOND, .negative_ttl = SECOND});
    rig_get(rig, "absent");
    rig_give(rig, NULL);
    rig_wait(rig, SECOND - 1);
    assert_got(rig_get(rig, "absent"), "[not_found]");
    rig_wait(rig, 2 * SECOND);
    assert_got(rig_get(rig, "k"), "old");
    assert_int_equal(rig_counter(rig, COUNTER_EXPIRATIONS), 1);
    rig_wait(rig, 1);
    assert_got(rig_get(rig, "k"), "[waiting]");
    cache_rig_destroy(rig);
}

TEST(a_source_may_give_its_own_lifetime_or_none) {
    struct cache_rig *rig = cache_rig_new((struct policy){.ttl = SECOND});
    rig_get(rig, "k");
    covey_load_set_ttl(rig_next_load(rig), 0);
    rig_give(rig, "once");
    assert_got(rig_get(rig, "k"), "[waiting]");
    covey_load_set_ttl(rig_next_load(rig), 9000);
    rig_give(rig, "long");
    rig_wait(rig, 8 * SECOND);
    assert_got(rig_get(rig, "k"), "long");
    cache_rig_destroy(rig);
}

TEST(jitter_spreads_lifetimes_and_only_shortens) {
    struct cache_rig *rig = cache_rig_new((struct policy){.ttl = 100 * SECOND, .ttl_jitter = 0.1});
    int early = 0;
    for (int i = 0; i < 400; i++) {
        char key[16];
        snprintf(key, sizeof key, "k%d", i);
        const struct get *get = rig_get(rig, key);
        rig_give(rig, "v");
        assert_in_range(get->read.answer.expires - rig->work.now, 90 * SECOND, 100 * SECOND);
        early += get->read.answer.expires - rig->work.now < 95 * SECOND;
    }
    assert_in_range(early, 150, 250);
    cache_rig_destroy(rig);
}

TEST(a_stale_value_is_served_at_once_while_one_load_refreshes_it) {
    struct cache_rig *rig =
        holding_old((struct policy){.ttl = SECOND, .stale_while_revalidate = 10 * SECOND});
    rig_wait(rig, 2 * SECOND);
    assert_got(rig_get(rig, "k"), "old (stale)");
    assert_got(rig_get(rig, "k"), "old (stale)");
    assert_int_equal(rig_pending(&rig->loads), 1);
    rig_give(rig, "new");
    assert_got(rig_get(rig, "k"), "new");
    rig_wait(rig, 2 * SECOND);
    rig_get(rig, "k");
    rig_give(rig, NULL); /* the row has gone, so the stale value goes too */
    assert_got(rig_get(rig, "k"), "[waiting]");
    assert_int_equal(rig_counter(rig, COUNTER_STALE_HITS), 3);
    cache_rig_destroy(rig);
}

TEST(a_failing_source_is_covered_and_tried_once_a_second) {
    struct cache_rig *rig =
        holding_old((struct policy){.ttl = SECOND, .stale_if_error = 5 * SECOND});
    rig_wait(rig, SECOND);
    for (int step = 0; step < 30; step++) {
        struct get *get = rig_get(rig, "k");
        if (!get->done)
            rig_give(rig, "!");
        assert_got(get, "old (stale)");
        rig_wait(rig, SECOND / 10);
    }
    assert_int_equal(rig_counter(rig, COUNTER_LOAD_ERRORS), 3);
    assert_int_equal(rig_counter(rig, COUNTER_STALE_ERRORS), 30);
    struct get *hung = rig_read(rig, "k", (struct read){.deadline.due = SECOND});
    struct get *beyond = rig_get(rig, "k");
    rig_wait(rig, 2 * SECOND);
    assert_got(hung, "old (stale)");
    rig_give(rig, "!");
    assert_got(beyond, "[source_error]");
    cache_rig_destroy(rig);
}

TEST(a_deleted_value_is_no_cover) {
    struct cache_rig *rig =
        holding_old((struct policy){.ttl = SECOND, .stale_if_error = 5 * SECOND});
    rig_wait(rig, SECOND);
    rig_delete(rig, "k");
    struct get *get = rig_get(rig, "k");
    rig_give(rig, "!");
    assert_got(get, "[source_error]");
    cache_rig_destroy(rig);
}

TEST(at_the_bound_misses_are_refused_and_hits_are_not) {
    struct cache_rig *rig = holding_old((struct policy){0});
    void *ballast = group_allocate(rig->group, GROUP_MOST_WAITING);
    assert_false(group_admit(rig->group, (struct get_charge){.record = 1}));
    assert_got(rig_read(rig, "other", (struct read){.must_not_wait = true}), "[overloaded]");
    assert_got(rig_read(rig, "k", (struct read){.must_not_wait = true}), "old");
    assert_got(rig_get(rig, "admitted"), "[waiting]");

    void *more = group_allocate(rig->group, 2 * GROUP_MOST_WAITING);
    assert_got(rig_get(rig, "other"), "[overloaded]");
    assert_got(rig_get(rig, "@other"), "[overloaded]");
    assert_got(rig_get(rig, "k"), "old");
    group_free(rig->group, more, 2 * GROUP_MOST_WAITING);
    group_free(rig->group, ballast, GROUP_MOST_WAITING);
    cache_rig_destroy(rig);
}

TEST(a_hand_off_neither_replaces_a_value_nor_undoes_a_write) {
    struct cache_rig *rig = holding_old((struct policy){0});
    cache_delete(&rig->work, rig->group, LITERAL("deleted"),
                 &(struct effect){.tombstone_until = NEVER});
    const char *const keys[] = {"k", "deleted", "new"};
    for (size_t i = 0; i < COUNT_OF(keys); i++) {
        covey_value *entry = entry_new(covey_text(keys[i]), LITERAL("handed"));
        cache_accept(&rig->work, rig->group, entry, true, NULL);
        covey_value_release(entry);
    }
    assert_got(rig_get(rig, "k"), "old");
    assert_got(rig_get(rig, "deleted"), "[waiting]");
    assert_got(rig_get(rig, "new"), "handed");
    cache_rig_destroy(rig);
}

TEST(a_tombstone_holds_for_work_that_began_before_it_expired) {
    struct cache_rig *rig = cache_rig_new((struct policy){0});
    struct deferred_work stalled;
    work_begin(&stalled, rig->cache, rig->work.now);
    cache_delete(&rig->work, rig->group, LITERAL("k"),
                 &(struct effect){.tombstone_until = rig->work.now + SECOND});
    rig_wait(rig, 2 * SECOND);
    covey_value *entry = entry_new(LITERAL("k"), LITERAL("handed"));
    cache_accept(&stalled, rig->group, entry, true, NULL);
    assert_int_equal(rig_counter(rig, COUNTER_ENTRIES), 0);
    cache_accept(&rig->work, rig->group, entry, true, NULL);
    assert_got(rig_get(rig, "k"), "handed");
    covey_value_release(entry);
    cache_rig_destroy(rig);
}

/* Whether the giver's entry is taken after those deletes, or flushes. */
static bool is_taken_after(const struct peer_moment *writes, size_t count, bool flushes) {
    static const struct peer_moment reached_by[] = {{NO_PEER, 6, 30}, {1, 7, 15}, {2, 8, 5},
                                                    {3, 9, 5},        {4, 9, 5},  {5, 9, 5}};
    struct cache_rig *rig = cache_rig_new((struct policy){0});
    for (const struct peer_moment *write = writes; write < writes + count; write++) {
        struct effect effect = {.tombstone_until = NEVER, .writer = write};
        if (flushes)
            cache_flush(&rig->work, rig->group, &effect);
        else
            cache_delete(&rig->work, rig->group, LITERAL("k"), &effect);
    }
    covey_value *entry = entry_new(LITERAL("k"), LITERAL("handed"));
    cache_accept(&rig->work, rig->group, entry, true,
                 &(struct giver){reached_by, COUNT_OF(reached_by)});
    covey_value_release(entry);
    bool taken = rig_counter(rig, COUNTER_ENTRIES) == 1;
    cache_rig_destroy(rig);
    return taken;
}

TEST(a_tombstone_lets_through_only_a_value_that_was_read_after_every_write) {
    const struct peer_moment own = {NO_PEER, 6, 30}, early = {1, 7, 15}, late = {1, 7, 16},
                             of_past_run = {1, 3, 99}, other = {2, 8, 5}, unheard_of = {9, 9, 1};
    const struct peer_moment crowd[] = {late, own, other, {3, 9, 5}, {4, 9, 5}, {5, 9, 5}};
    for (int flushes = 0; flushes < 2; flushes++) {
        assert_true(is_taken_after((struct peer_moment[]){other, own, early}, 3, flushes));
        assert_true(is_taken_after(&of_past_run, 1, flushes));
        assert_false(is_taken_after((struct peer_moment[]){late, early}, 2, flushes));
        assert_false(is_taken_after((struct peer_moment[]){late, other}, 2, flushes));
        assert_false(is_taken_after((struct peer_moment[]){of_past_run, late}, 2, flushes));
        assert_false(is_taken_after((struct peer_moment[]){early, unheard_of}, 2, flushes));
        assert_false(is_taken_after(crowd, COUNT_OF(crowd), flushes));
        assert_true(is_taken_after(crowd + 1, COUNT_OF(crowd) - 1, flushes));
    }
}

/* A key that starts with 'h' is held, and any other has a previous owner. */
static struct route route_in_flux(void *context, covey_bytes key, bool from_peer) {
    (void)context, (void)from_peer;
    return (struct route){*(const char *)key.data == 'h' ? ROUTE_HOLD : ROUTE_HERE,
                          .peer = THE_PEER};
}

static void take_peer_reads(void *context, struct deferred_work *work, struct list *peer_reads) {
    (void)work;
    list_move(context, peer_reads);
}

TEST(reads_that_wait_as_their_group_is_removed_are_told_so) {
    struct cache_rig *rig = cache_rig_new((struct policy){0});
    cache_set_peers(rig->cache, &(struct cache_peers){.route = route_in_flux,
                                                      .send_reads = take_peer_reads,
                                                      .context = &rig->peer_reads});
    struct get *held = rig_get(rig, "held");
    struct get *peers = rig_read(rig, "held", (struct read){.from_peer = true});
    struct get *peeking = rig_get(rig, "k");
    group_close(&rig->work, rig->group);
    rig_answer(rig, NULL, (struct answer){.unfinished = true});
    assert_got(peeking, "[no_group]");
    assert_got(held, "[no_group]");
    assert_true(peers->read.answer.unfinished); /* so it asks again, and loads for itself */
    cache_rig_destroy(rig);
}

int main(void) {
    const struct CMUnitTest tests[] = {
        cmocka_unit_test(readers_share_one_load_and_each_has_its_own_deadline),
        cmocka_unit_test(a_failure_reaches_every_waiter_and_is_not_kept),
        cmocka_unit_test(a_write_detaches_the_running_load),
        cmocka_unit_test(a_value_over_a_quarter_of_the_memory_is_served_and_not_kept),
        cmocka_unit_test(entries_expire_and_not_found_has_its_own_lifetime),
        cmocka_unit_test(a_source_may_give_its_own_lifetime_or_none),
        cmocka_unit_test(jitter_spreads_lifetimes_and_only_shortens),
        cmocka_unit_test(a_stale_value_is_served_at_once_while_one_load_refreshes_it),
        cmocka_unit_test(a_failing_source_is_covered_and_tried_once_a_second),
        cmocka_unit_test(a_deleted_value_is_no_cover),
        cmocka_unit_test(at_the_bound_misses_are_refused_and_hits_are_not),
        cmocka_unit_test(a_hand_off_neither_replaces_a_value_nor_undoes_a_write),
        cmocka_unit_test(a_tombstone_holds_for_work_that_began_before_it_expired),
        cmocka_unit_test(a_tombstone_lets_through_only_a_value_that_was_read_after_every_write),
        cmocka_unit_test(reads_that_wait_as_their_group_is_removed_are_told_so),
    };
    return cmocka_run_group_tests(tests, NULL, NULL);
}
