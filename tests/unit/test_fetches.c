/* The read path between nodes: shared fetches, versions, hot copies and their leases. */
#include "unit/cache_rig.h"
#include "unit/check.h"

#include <stdio.h>

static const struct answer leased = {.lease = SECOND, .version = 5};

/* Gets the key until its fetch asks for a lease, and leaves that fetch unanswered. */
static void heat(struct cache_rig *rig, const char *key) {
    for (rig_get(rig, key); !rig_next_peer_read(rig)->wants_lease; rig_get(rig, key))
        rig_answer(rig, "v", (struct answer){0});
}

TEST(latecomers_share_the_next_fetch_which_only_confirms) {
    struct cache_rig *rig = cache_rig_new((struct policy){0});
    struct get *first = rig_get(rig, "@k");
    struct get *second = rig_get(rig, "@k");
    struct get *third = rig_get(rig, "@k");
    assert_int_equal(rig_pending(&rig->peer_reads), 1);
    rig_answer(rig, NULL, (struct answer){.version = 5});
    assert_got(first, "[not_found]");
    assert_got(second, "[waiting]");
    assert_int_equal(rig_next_peer_read(rig)->version, 5);

    struct get *fourth = rig_get(rig, "@k");
    rig_answer(rig, "unused", (struct answer){.same = true});
    assert_got(third, "[not_found]");
    assert_got(fourth, "[waiting]");
    assert_int_equal(rig_next_peer_read(rig)->version, 0);
    cache_rig_destroy(rig);
}

TEST(an_answer_that_has_expired_is_not_confirmed) {
    struct cache_rig *rig = cache_rig_new((struct policy){0});
    micros expires = rig->work.now + MILLISECOND;
    rig_get(rig, "@k");
    rig_wait(rig, 2 * MILLISECOND);
    rig_get(rig, "@k");
    rig_answer(rig, "v", (struct answer){.version = 5, .expires = expires});
    assert_int_equal(rig_next_peer_read(rig)->version, 0);
    cache_rig_destroy(rig);
}

TEST(the_owner_confirms_a_version_until_a_write) {
    struct cache_rig *rig = cache_rig_new((struct policy){0});
    struct get *first = rig_read(rig, "k", (struct read){.from_peer = true});
    rig_give(rig, "!");
    struct read again = {.from_peer = true, .version = first->read.answer.version};
    assert_got(rig_read(rig, "k", again), "[same]");
    rig_delete(rig, "k");
    assert_got(rig_read(rig, "k", again), "[waiting]");
    cache_rig_destroy(rig);
}

TEST(a_peer_never_waits_on_our_own_fetch) {
    struct cache_rig *rig = cache_rig_new((struct policy){0});
    rig_get(rig, "@k");
    struct get *peers = rig_read(rig, "@k", (struct read){.from_peer = true});
    rig_give(rig, "v");
    assert_got(peers, "v");
    assert_int_equal(rig_pending(&rig->peer_reads), 1);
    cache_rig_destroy(rig);
}

TEST(a_lease_counts_from_the_sending_and_ends_with_the_value) {
    struct cache_rig *rig = cache_rig_new((struct policy){.hot_lease = SECOND});
    heat(rig, "@k");
    rig_wait(rig, SECOND - 1);
    rig_answer(rig, "v", leased);
    assert_int_equal(rig_get(rig, "@k")->read.answer.via, VIA_HOT);
    rig_wait(rig, 1);
    assert_got(rig_get(rig, "@k"), "[waiting]");
    rig_answer(rig, "v", (struct answer){0});

    heat(rig, "@brief");
    rig_answer(rig, "v", (struct answer){.lease = SECOND, .expires = rig->work.now + 10});
    rig_wait(rig, 10);
    assert_got(rig_get(rig, "@brief"), "[waiting]");
    cache_rig_destroy(rig);
}

TEST(a_key_that_stays_hot_is_renewed_and_one_that_cools_is_not) {
    struct cache_rig *rig = cache_rig_new((struct policy){.hot_lease = SECOND});
    heat(rig, "@k");
    for (int step = 0; step < 100; step++) {
        if (rig_pending(&rig->peer_reads))
            rig_answer(rig, "v", leased);
        rig_wait(rig, SECOND / 20);
        assert_got(rig_get(rig, "@k"), "v");
    }
    assert_in_range(rig_counter(rig, COUNTER_PEER_FETCHES), 10, 15);
    rig_wait(rig, 2 * SECOND);
    assert_int_equal(rig_counter(rig, COUNTER_BYTES), 0);
    cache_rig_destroy(rig);
}

TEST(a_recall_spoils_the_fetch_in_flight) {
    struct cache_rig *rig = cache_rig_new((struct policy){.hot_lease = SECOND});
    heat(rig, "@k");
    cache_recall(rig->group, LITERAL("@k"));
    rig_answer(rig, "old", leased);
    assert_got(rig_get(rig, "@k"), "[waiting]");
    cache_recall_all(rig->group);
    rig_answer(rig, "old", leased);
    assert_got(rig_get(rig, "@k"), "[waiting]");
    cache_rig_destroy(rig);
}

TEST(one_off_keys_get_no_copy_and_copies_keep_to_an_eighth) {
    struct cache_rig *rig = cache_rig_new((struct policy){.memory = 16 * KIB, .hot_lease = SECOND});
    char key[16];
    heat(rig, "@first");
    rig_answer(rig, "v", leased);
    for (int i = 0; i < 3000; i++) {
        snprintf(key, sizeof key, "@%d", i);
        rig_get(rig, key);
        assert_false(rig_next_peer_read(rig)->wants_lease);
        rig_answer(rig, "v", leased);
    }
    for (int i = 0; i < 50; i++) {
        snprintf(key, sizeof key, "@hot%d", i);
        heat(rig, key);
        rig_answer(rig, "v", leased);
    }
    assert_in_range(rig_counter(rig, COUNTER_HOT_BYTES), KIB, 2 * KIB);
    assert_got(rig_get(rig, "@first"), "v");
    cache_rig_destroy(rig);
}

static bool write_finds_holder(struct cache_rig *rig) {
    struct effect effect = {0};
    cache_delete(&rig->work, rig->group, LITERAL("k"), &effect);
    assert_int_equal(effect.holders.size, effect.leased ? sizeof(struct holder) : 0);
    buffer_free(&effect.holders);
    return effect.leased;
}

static void lease_out(struct cache_rig *rig) {
    rig_get(rig, "k");
    rig_give(rig, "v");
    struct get *get = rig_read(rig, "k", (struct read){.from_peer = true, .peer = THE_PEER});
    assert_int_equal(get->read.answer.lease, SECOND);
}

TEST(the_owner_remembers_a_holder_until_it_confirms_or_the_lease_ends) {
    struct cache_rig *rig = cache_rig_new((struct policy){.hot_lease = SECOND});
    lease_out(rig);
    uint64_t first_lease = group_last_lease(rig->group);
    assert_true(write_finds_holder(rig));
    assert_true(write_finds_holder(rig)); /* the entry has gone, and the first recall is out */
    lease_out(rig);
    cache_forget_lease(rig->group, LITERAL("k"), THE_PEER, first_lease);
    assert_true(write_finds_holder(rig));
    cache_forget_lease(rig->group, LITERAL("k"), THE_PEER, group_last_lease(rig->group));
    assert_false(write_finds_holder(rig));
    lease_out(rig);
    rig_wait(rig, SECOND);
    assert_true(write_finds_holder(rig));
    rig_wait(rig, SECOND / 10);
    assert_false(write_finds_holder(rig));
    cache_rig_destroy(rig);
}

TEST(an_answer_that_awaits_confirmation_is_counted) {
    struct cache_rig *rig = cache_rig_new((struct policy){0});
    rig_get(rig, "@k");
    rig_get(rig, "@k");
    uint64_t before = rig_counter(rig, COUNTER_WAITING_BYTES);
    rig_answer(rig, "value", (struct answer){.version = 5});
    assert_int_equal(rig_counter(rig, COUNTER_WAITING_BYTES), before + strlen("value"));
    cache_rig_destroy(rig);
}

int main(void) {
    const struct CMUnitTest tests[] = {
        cmocka_unit_test(latecomers_share_the_next_fetch_which_only_confirms),
        cmocka_unit_test(an_answer_that_has_expired_is_not_confirmed),
        cmocka_unit_test(the_owner_confirms_a_version_until_a_write),
        cmocka_unit_test(a_peer_never_waits_on_our_own_fetch),
        cmocka_unit_test(a_lease_counts_from_the_sending_and_ends_with_the_value),
        cmocka_unit_test(a_key_that_stays_hot_is_renewed_and_one_that_cools_is_not),
        cmocka_unit_test(a_recall_spoils_the_fetch_in_flight),
        cmocka_unit_test(one_off_keys_get_no_copy_and_copies_keep_to_an_eighth),
        cmocka_unit_test(the_owner_remembers_a_holder_until_it_confirms_or_the_lease_ends),
        cmocka_unit_test(an_answer_that_awaits_confirmation_is_counted),
    };
    return cmocka_run_group_tests(tests, NULL, NULL);
}
