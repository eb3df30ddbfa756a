#include "unit/store_rig.h"

#include "base/random.h"

TEST(the_budget_holds_whatever_the_sizes) {
    for (enum eviction eviction = 0; eviction <= EVICTION_S3FIFO; eviction++) {
        struct store_rig rig;
        store_rig_open(&rig, (struct store_limits){.bytes = MIB, .eviction = eviction});
        uint64_t random = 3;
        for (int step = 0; step < 5000; step++) {
            int key = (int)(random_next(&random) % 3000);
            size_t size = step % 100 ? random_next(&random) % 1000 : MIB / 4;
            store_put_until(&rig, key, size, NEVER);
            assert_int_equal(stored_value(store_get(&rig, key)).size, size);
            assert_in_range(store_bytes(rig.store), step > 1000 ? MIB / 4 : 1, MIB);
        }
        store_destroy(rig.store);
    }
}

TEST(max_entries_is_exact_even_below_the_number_of_shards) {
    for (enum eviction eviction = 0; eviction <= EVICTION_S3FIFO; eviction++) {
        struct store_rig rig;
        store_rig_open(&rig, (struct store_limits){.entries = 3, .eviction = eviction});
        store_fill(&rig, 0, 100, 100);
        assert_int_equal(store_entries(rig.store), 3);
        assert_int_equal(rig.removed[COVEY_EVICTED], 97);
        assert_int_equal(store_held(&rig, 97, 3), 3);
        store_destroy(rig.store);
    }
}

TEST(the_shards_stay_close_to_one_queue_over_a_long_run) {
    struct store_rig rig;
    store_rig_open(&rig, (struct store_limits){.entries = 1000, .eviction = EVICTION_FIFO});
    store_fill(&rig, 0, 200000, 100);
    assert_int_equal(store_held(&rig, 200000 - 900, 900), 900);
    store_destroy(rig.store);
}

/* How many of 100 keys that are in use survive `flood` new ones, in a store for 1,000. */
static int survivors(enum eviction eviction, int flood) {
    struct store_rig rig;
    store_rig_open(&rig, (struct store_limits){.entries = 1000, .eviction = eviction});
    store_fill(&rig, 0, 1000, 100);
    assert_int_equal(store_held(&rig, 0, 100), 100);
    store_fill(&rig, 1000, flood, 100);
    int count = store_held(&rig, 0, 100);
    store_destroy(rig.store);
    return count;
}

TEST(lru_reorders_on_a_hit_and_fifo_does_not) {
    assert_int_equal(survivors(EVICTION_LRU, 500), 100);
    assert_int_equal(survivors(EVICTION_FIFO, 500), 0);
}

TEST(only_s3fifo_withstands_a_scan) {
    assert_int_equal(survivors(EVICTION_S3FIFO, 20000), 100);
    assert_int_equal(survivors(EVICTION_LRU, 20000), 0);
}

TEST(a_hit_moves_an_entry_only_once_it_has_aged) {
    struct store_rig rig;
    store_rig_open(&rig, (struct store_limits){0});
    store_fill(&rig, 0, 6400, 100);
    struct stored *entry = store_get(&rig, 0);
    struct shard *shard = store_shard_of(rig.store, store_hash(rig.store, stored_key(entry)));
    store_fill(&rig, 6400, 50, 100);
    assert_false(shard_needs_touch(shard, entry));
    store_fill(&rig, 6450, 51, 100);
    assert_true(shard_needs_touch(shard, entry));
    store_destroy(rig.store);
}

TEST(a_key_in_use_outlasts_large_values_among_many_small) {
    struct store_rig rig;
    store_rig_open(&rig, (struct store_limits){.bytes = 4 * MIB});
    store_fill(&rig, 0, 120000, 0);
    for (int key = 120000; key < 120100; key++) {
        assert_non_null(store_get(&rig, 119900));
        store_put_until(&rig, key, 900 * KIB, NEVER);
    }
    store_destroy(rig.store);
}

TEST(hits_tell_what_is_in_use_while_nothing_is_inserted) {
    struct store_rig rig;
    store_rig_open(&rig, (struct store_limits){0});
    store_fill(&rig, 0, 5000, 100);
    store_fill(&rig, 2000, 1, 100); /* the last insertion is never evicted */
    assert_int_equal(store_held(&rig, 0, 5000), 5000);
    store_settle(&rig, SECOND);
    assert_int_equal(store_held(&rig, 2000, 100), 100);
    store_set_limits(rig.store, &(struct store_limits){.bytes = MIB, .entries = 100});
    store_settle(&rig, SECOND);
    assert_int_equal(store_held(&rig, 2000, 100), 100);
    store_destroy(rig.store);
}

enum { IDLE = 4000, FRESH = 1000, TICKS_AT_ONCE = IDLE / 64 + 1 };

static void pass_time(struct store_rig *rig, int step) {
    store_sweep(rig->store, step * SECOND, &rig->sink);
}

static void overwrite_large(struct store_rig *rig, int step) {
    (void)step;
    store_put_until(rig, -1, 4000, NEVER);
}

/* The stamps of the idle entries come round to look newer than those of the fresh ones. */
static void check_idle_entries_go_first(void (*advance_clock)(struct store_rig *rig, int step)) {
    struct store_rig rig;
    store_rig_open_with(&rig, 4, (struct store_limits){.entries = IDLE + FRESH + 1});
    store_fill(&rig, 0, IDLE, 0);
    for (int step = 0; step < ((1 << STAMP_BITS) - 2 * IDLE) / TICKS_AT_ONCE; step++)
        advance_clock(&rig, step);
    store_fill(&rig, IDLE, FRESH, 0);
    for (int count = 0; count < 3 * IDLE; count++)
        store_put_until(&rig, -1, 0, NEVER);
    store_fill(&rig, IDLE + FRESH, IDLE, 0);
    assert_int_equal(store_held(&rig, 0, IDLE), 0);
    assert_int_equal(store_held(&rig, IDLE, FRESH), FRESH);
    store_destroy(rig.store);
}

TEST(an_idle_entry_stays_the_oldest_when_its_stamp_would_wrap) {
    check_idle_entries_go_first(pass_time);
    check_idle_entries_go_first(overwrite_large);
}

TEST(a_value_outlives_the_entry_and_the_store) {
    for (size_t size = 5; size < MIB; size *= 100) {
        struct store_rig rig;
        store_rig_open(&rig, (struct store_limits){0});
        store_put_until(&rig, 1, size, NEVER);
        covey_value *value = stored_share(store_get(&rig, 1));
        store_put_until(&rig, 1, size + 4, NEVER);
        store_fill(&rig, 2, 10, size);
        assert_int_equal(store_entries(rig.store), 11);
        store_destroy(rig.store);
        assert_int_equal(covey_value_size(value), size);
        for (size_t at = 0; at < size; at++)
            assert_int_equal(((const char *)covey_value_data(value))[at], 1);
        covey_value_release(value);
    }
}

TEST(a_large_value_takes_one_head_at_a_time) {
    struct store_rig rig;
    store_rig_open(&rig, (struct store_limits){0});
    store_put_until(&rig, 'v', LARGE_ENTRY, NEVER);
    covey_value *value = stored_share(store_get(&rig, 'v'));
    assert_bytes(bytes_of(entry_add_head(value, LITERAL("head")), 6), LITERAL("headvv"));
    assert_null(entry_add_head(value, LITERAL("next")));
    entry_drop_head(value);
    assert_null(entry_add_head(value, LITERAL("a head that would reach the key")));
    assert_bytes(bytes_of(entry_add_head(value, LITERAL("next")), 6), LITERAL("nextvv"));
    entry_drop_head(value);
    covey_value_release(value);
    assert_non_null(store_get(&rig, 'v'));
    store_destroy(rig.store);
}

TEST(expired_entries_go_unread_once_their_grace_is_over) {
    struct store_rig rig;
    store_rig_open(&rig, (struct store_limits){.grace = SECOND});
    for (int key = 0; key < 40000; key++)
        store_put_until(&rig, key, 10, key % 100 ? SECOND : NEVER);
    store_settle(&rig, 2 * SECOND - 1);
    assert_int_equal(store_entries(rig.store), 40000);
    store_settle(&rig, 2 * SECOND);
    assert_int_equal(rig.removed[COVEY_EXPIRED], 39600);
    assert_int_equal(rig.removed[COVEY_EVICTED], 0);
    assert_int_equal(store_held(&rig, 0, 40000), 400); /* the tables have shrunk around them */
    store_destroy(rig.store);
}

TEST(a_lowered_budget_is_met_without_a_request) {
    struct store_rig rig;
    store_rig_open(&rig, (struct store_limits){0});
    store_fill(&rig, 0, 50000, 100);
    store_set_limits(rig.store, &(struct store_limits){.bytes = MIB});
    store_settle(&rig, 0);
    assert_in_range(store_bytes(rig.store), MIB - MIB / 8 - KIB, MIB);
    assert_non_null(store_get(&rig, 49999));
    store_destroy(rig.store);
}

TEST(values_that_readers_still_hold_leave_the_store_most_of_its_budget) {
    enum { COUNT = 1000 };
    covey_value *values[COUNT];
    struct store_rig rig;
    store_rig_open(&rig, (struct store_limits){0});
    store_fill(&rig, 0, 2 * COUNT, LARGE_ENTRY);
    for (int i = 0; i < COUNT; i++)
        values[i] = stored_share(store_get(&rig, 2 * i));
    store_set_limits(rig.store, &(struct store_limits){.bytes = MIB});
    store_settle(&rig, 0);
    store_fill(&rig, 2 * COUNT, 6000, 100);
    assert_int_equal(store_held(&rig, 2 * COUNT, 6000), 6000);
    for (int i = 0; i < COUNT; i++)
        covey_value_release(values[i]);
    store_destroy(rig.store);
}

TEST(clearing_is_at_once_and_the_freeing_comes_later) {
    struct store_rig rig;
    store_rig_open(&rig, (struct store_limits){0});
    store_fill(&rig, 0, 1000, 100);
    store_put_until(&rig, 5, LARGE_ENTRY, NEVER);
    covey_value *value = stored_share(store_get(&rig, 5));
    store_clear(&rig);
    assert_int_equal(store_bytes(rig.store) + store_held(&rig, 0, 1000), 0);
    assert_int_equal(value->references, 2);
    store_settle(&rig, 0);
    assert_int_equal(value->references, 1);
    covey_value_release(value);
    store_destroy(rig.store);
}

struct walk {
    int count;
    int first_hundred_sum;
};

static bool record_visit(void *context, struct stored *entry) {
    struct walk *walk = context;
    walk->first_hundred_sum += walk->count++ < 100 ? stored_int_key(entry) : 0;
    return true;
}

TEST(a_walk_starts_with_the_recent_and_hits_hide_nothing_from_it) {
    struct store_rig rig;
    struct walk walk = {0};
    store_rig_open(&rig, (struct store_limits){0});
    store_fill(&rig, 0, 10000, 100);
    store_walk_begin(rig.store);
    while (store_walk_step(rig.store, record_visit, &walk))
        store_held(&rig, 0, 10000);
    store_walk_end(rig.store);
    assert_int_equal(walk.count, 10000);
    assert_true(walk.first_hundred_sum / 100 > 9000);
    store_destroy(rig.store);
}

static bool is_new(void *context, struct stored *entry) {
    (void)context;
    return stored_int_key(entry) >= 30000;
}

TEST(a_purge_misses_nothing_while_the_tables_change) {
    struct store_rig rig;
    store_rig_open(&rig, (struct store_limits){0});
    store_fill(&rig, 0, 30000, 100);
    store_purge_begin(rig.store);
    int added = 0;
    for (; store_purge_step(rig.store, is_new, NULL); added += added < 20000 ? 20000 : 1) {
        store_sweep(rig.store, 0, &rig.sink);
        store_fill(&rig, 30000 + added, added < 20000 ? 20000 : 1, 100);
    }
    store_purge_end(rig.store);
    assert_int_equal(store_held(&rig, 0, 30000), 0);
    assert_int_equal(store_entries(rig.store), added);
    store_destroy(rig.store);
}

int main(void) {
    const struct CMUnitTest tests[] = {
        cmocka_unit_test(the_budget_holds_whatever_the_sizes),
        cmocka_unit_test(max_entries_is_exact_even_below_the_number_of_shards),
        cmocka_unit_test(the_shards_stay_close_to_one_queue_over_a_long_run),
        cmocka_unit_test(lru_reorders_on_a_hit_and_fifo_does_not),
        cmocka_unit_test(only_s3fifo_withstands_a_scan),
        cmocka_unit_test(a_hit_moves_an_entry_only_once_it_has_aged),
        cmocka_unit_test(a_key_in_use_outlasts_large_values_among_many_small),
        cmocka_unit_test(hits_tell_what_is_in_use_while_nothing_is_inserted),
        cmocka_unit_test(an_idle_entry_stays_the_oldest_when_its_stamp_would_wrap),
        cmocka_unit_test(a_value_outlives_the_entry_and_the_store),
        cmocka_unit_test(a_large_value_takes_one_head_at_a_time),
        cmocka_unit_test(expired_entries_go_unread_once_their_grace_is_over),
        cmocka_unit_test(a_lowered_budget_is_met_without_a_request),
        cmocka_unit_test(values_that_readers_still_hold_leave_the_store_most_of_its_budget),
        cmocka_unit_test(clearing_is_at_once_and_the_freeing_comes_later),
        cmocka_unit_test(a_walk_starts_with_the_recent_and_hits_hide_nothing_from_it),
        cmocka_unit_test(a_purge_misses_nothing_while_the_tables_change),
    };
    return cmocka_run_group_tests(tests, NULL, NULL);
}
