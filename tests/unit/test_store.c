#include "unit/check.h"

#include "base/random.h"
#include "store/store.h"

#include <stdlib.h>

enum { SHARDS = 32 };

struct rig {
    struct store *store;
    struct store_sink sink;
    size_t removed[2]; /* by cause */
};

static void count_removal(void *context, covey_value *entry, covey_eviction_cause cause) {
    ((struct rig *)context)->removed[cause]++;
    covey_value_release(entry);
}

static void rig_open(struct rig *rig, struct store_limits limits) {
    *rig = (struct rig){.store = store_new(SHARDS, 7), .sink = {count_removal, rig}};
    limits.bytes = limits.bytes ? limits.bytes : 1024 * MIB;
    store_set_limits(rig->store, &limits); /* one thread needs no locks */
}

static struct shard *shard_of(struct rig *rig, const int *key, uint64_t *hash) {
    *hash = store_hash(rig->store, bytes_of(key, sizeof *key));
    return store_shard(rig->store, store_shard_index(rig->store, *hash));
}

static void put_until(struct rig *rig, int key, size_t size, micros expires) {
    void *value = calloc(1, size + 1);
    covey_value *entry = entry_new(bytes_of(&key, sizeof key), bytes_of(value, size));
    uint64_t hash;
    struct shard *shard = shard_of(rig, &key, &hash);
    entry_set_expires(entry, expires);
    assert_true(shard_insert(shard, hash, entry, false));
    store_trim(rig->store, entry_cost(entry), &rig->sink);
    covey_value_release(entry);
    free(value);
}

static void fill(struct rig *rig, int first, int count) {
    for (int key = first; key < first + count; key++)
        put_until(rig, key, 100, NEVER);
}

static covey_value *get(struct rig *rig, int key) {
    uint64_t hash;
    struct shard *shard = shard_of(rig, &key, &hash);
    covey_value *entry = shard_find(shard, hash, bytes_of(&key, sizeof key));
    if (entry)
        shard_touch(shard, entry);
    return entry;
}

static int held(struct rig *rig, int first, int count) {
    int found = 0;
    for (int key = first; key < first + count; key++)
        found += get(rig, key) != NULL;
    return found;
}

static void sweep(struct rig *rig, micros now) {
    for (int pass = 0; pass < 50; pass++) {
        while (store_sweep(rig->store, now, &rig->sink))
            continue;
    }
}

TEST(the_budget_holds_whatever_the_sizes) {
    for (enum eviction eviction = 0; eviction <= EVICTION_S3FIFO; eviction++) {
        struct rig rig;
        rig_open(&rig, (struct store_limits){.bytes = MIB, .eviction = eviction});
        uint64_t random = 3;
        for (int step = 0; step < 5000; step++) {
            int key = (int)(random_next(&random) % 3000);
            size_t size = step % 100 ? random_next(&random) % 1000 : MIB / 4;
            put_until(&rig, key, size, NEVER);
            assert_int_equal(get(&rig, key)->value_size, size);
            assert_in_range(store_bytes(rig.store), step > 1000 ? MIB / 4 : 1, MIB);
        }
        store_destroy(rig.store);
    }
}

TEST(max_entries_is_exact_even_below_the_number_of_shards) {
    for (enum eviction eviction = 0; eviction <= EVICTION_S3FIFO; eviction++) {
        struct rig rig;
        rig_open(&rig, (struct store_limits){.entries = 3, .eviction = eviction});
        fill(&rig, 0, 100);
        assert_int_equal(store_entries(rig.store), 3);
        assert_int_equal(rig.removed[COVEY_EVICTED], 97);
        assert_int_equal(held(&rig, 97, 3), 3);
        store_destroy(rig.store);
    }
}

TEST(the_shards_stay_close_to_one_queue_over_a_long_run) {
    struct rig rig;
    rig_open(&rig, (struct store_limits){.entries = 1000, .eviction = EVICTION_FIFO});
    fill(&rig, 0, 200000);
    assert_int_equal(held(&rig, 200000 - 900, 900), 900);
    store_destroy(rig.store);
}

/* How many of 100 keys that are in use survive `flood` new ones, in a store for 1,000. */
static int survivors(enum eviction eviction, int flood) {
    struct rig rig;
    rig_open(&rig, (struct store_limits){.entries = 1000, .eviction = eviction});
    fill(&rig, 0, 1000);
    assert_int_equal(held(&rig, 0, 100), 100);
    fill(&rig, 1000, flood);
    int count = held(&rig, 0, 100);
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

TEST(a_reference_outlives_the_entry_and_the_store) {
    struct rig rig;
    rig_open(&rig, (struct store_limits){0});
    put_until(&rig, 1, 5, NEVER);
    covey_value *value = entry_retain(get(&rig, 1));
    put_until(&rig, 1, 9, NEVER);
    assert_int_equal(store_entries(rig.store), 1);
    store_destroy(rig.store);
    assert_bytes(entry_value(value), LITERAL("\0\0\0\0\0"));
    covey_value_release(value);
}

TEST(expired_entries_go_unread_once_their_grace_is_over) {
    struct rig rig;
    rig_open(&rig, (struct store_limits){.grace = SECOND});
    for (int key = 0; key < 40000; key++)
        put_until(&rig, key, 10, key % 100 ? SECOND : NEVER);
    sweep(&rig, 2 * SECOND - 1);
    assert_int_equal(store_entries(rig.store), 40000);
    sweep(&rig, 2 * SECOND);
    assert_int_equal(rig.removed[COVEY_EXPIRED], 39600);
    assert_int_equal(rig.removed[COVEY_EVICTED], 0);
    assert_int_equal(held(&rig, 0, 40000), 400); /* the tables have shrunk around them */
    store_destroy(rig.store);
}

TEST(a_lowered_budget_is_met_without_a_request) {
    struct rig rig;
    rig_open(&rig, (struct store_limits){0});
    fill(&rig, 0, 50000);
    store_set_limits(rig.store, &(struct store_limits){.bytes = MIB});
    sweep(&rig, 0);
    assert_in_range(store_bytes(rig.store), MIB - KIB, MIB);
    assert_non_null(get(&rig, 49999));
    store_destroy(rig.store);
}

TEST(clearing_is_at_once_and_the_freeing_comes_later) {
    struct rig rig;
    rig_open(&rig, (struct store_limits){0});
    fill(&rig, 0, 1000);
    covey_value *value = entry_retain(get(&rig, 5));
    for (unsigned i = 0; i < SHARDS; i++)
        shard_clear(store_shard(rig.store, i));
    assert_int_equal(store_bytes(rig.store) + held(&rig, 0, 1000), 0);
    assert_int_equal(value->references, 2);
    sweep(&rig, 0);
    assert_int_equal(value->references, 1);
    covey_value_release(value);
    store_destroy(rig.store);
}

static int key_of(const covey_value *entry) {
    int key;
    memcpy(&key, entry_key(entry).data, sizeof key);
    return key;
}

struct walk {
    int count;
    int first_hundred_sum;
};

static bool record_visit(void *context, covey_value *entry) {
    struct walk *walk = context;
    walk->first_hundred_sum += walk->count++ < 100 ? key_of(entry) : 0;
    return true;
}

TEST(a_walk_starts_with_the_recent_and_hits_hide_nothing_from_it) {
    struct rig rig;
    struct walk walk = {0};
    rig_open(&rig, (struct store_limits){0});
    fill(&rig, 0, 10000);
    store_walk_begin(rig.store);
    while (store_walk_step(rig.store, record_visit, &walk))
        held(&rig, 0, 10000);
    store_walk_end(rig.store);
    assert_int_equal(walk.count, 10000);
    assert_true(walk.first_hundred_sum / 100 > 9000);
    store_destroy(rig.store);
}

static bool is_new(void *context, covey_value *entry) {
    (void)context;
    return key_of(entry) >= 30000;
}

TEST(a_purge_misses_nothing_while_the_tables_change) {
    struct rig rig;
    rig_open(&rig, (struct store_limits){0});
    fill(&rig, 0, 30000);
    store_purge_begin(rig.store);
    int added = 0;
    for (; store_purge_step(rig.store, is_new, NULL); added += added < 20000 ? 20000 : 1) {
        store_sweep(rig.store, 0, &rig.sink);
        fill(&rig, 30000 + added, added < 20000 ? 20000 : 1);
    }
    store_purge_end(rig.store);
    assert_int_equal(held(&rig, 0, 30000), 0);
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
        cmocka_unit_test(a_reference_outlives_the_entry_and_the_store),
        cmocka_unit_test(expired_entries_go_unread_once_their_grace_is_over),
        cmocka_unit_test(a_lowered_budget_is_met_without_a_request),
        cmocka_unit_test(clearing_is_at_once_and_the_freeing_comes_later),
        cmocka_unit_test(a_walk_starts_with_the_recent_and_hits_hide_nothing_from_it),
        cmocka_unit_test(a_purge_misses_nothing_while_the_tables_change),
    };
    return cmocka_run_group_tests(tests, NULL, NULL);
}
