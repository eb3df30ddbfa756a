/* Reads without the lock, beside writers that move, evict and clear what is being read. */
#include "unit/check.h"

#include "base/random.h"
#include "store/store.h"

#include <pthread.h>

enum { SHARDS = 2, KEYS = 400, WRITES = 60000, WRITERS = 2, READERS = 3, LARGEST = 40000 };

struct shared {
    struct store *store;
    atomic_uint versions[KEYS]; /* of the last write that has ended */
    atomic_uint seeds;
    atomic_int writers;
    atomic_uint_least64_t hits;
    atomic_uint faults;
};

static void ignore_removal(void *context, unsigned shard, const struct stored *entry,
                           covey_eviction_cause cause) {
    (void)context, (void)shard, (void)entry, (void)cause;
}

static const struct store_sink sink = {ignore_removal, NULL};

/* A value is its version, over and over. */
static void write_key(struct shared *shared, int key, size_t words, uint32_t *value) {
    uint32_t version = shared->versions[key] + 1;
    for (size_t i = 0; i < words; i++)
        value[i] = version;
    covey_value *entry = entry_new_in(store_arena(shared->store), bytes_of(&key, sizeof key),
                                      bytes_of(value, words * sizeof *value), bytes_of(NULL, 0));
    uint64_t hash = store_hash(shared->store, entry_key(entry));
    struct shard *shard = store_shard_of(shared->store, hash);
    shard_lock(shard);
    if (version % 500 == 0)
        shard_clear(shard);
    shared->faults += !shard_insert(shard, hash, entry, false);
    shard_unlock(shard);
    shared->versions[key] = version;
    store_trim(shared->store, entry_cost(entry), &sink);
    covey_value_release(entry);
}

/* Each writer has keys of its own, and the first also sweeps. */
static void *write_keys(void *argument) {
    struct shared *shared = argument;
    uint32_t value[LARGEST / sizeof(uint32_t)];
    int index = (int)shared->seeds++;
    uint64_t random = (uint64_t)index;
    for (int count = 0; count < WRITES; count++) {
        int key = (int)(random_next(&random) % (count % 2 ? 4 : KEYS / WRITERS)) * WRITERS + index;
        size_t most = count % 100 ? 500 : COUNT_OF(value);
        write_key(shared, key, 1 + random_next(&random) % most, value);
        if (index == 0 && count % 200 == 0)
            store_sweep(shared->store, count * MILLISECOND, &sink);
    }
    shared->writers--;
    return NULL;
}

static bool is_whole_and_new(const covey_value *entry, int key, uint32_t least) {
    covey_bytes value = entry_value(entry);
    uint32_t version;
    if (value.size < sizeof version || !bytes_equal(entry_key(entry), bytes_of(&key, sizeof key)))
        return false;
    memcpy(&version, value.data, sizeof version);
    const char *bytes = value.data;
    return version >= least &&
           memcmp(bytes, bytes + sizeof version, value.size - sizeof version) == 0;
}

static void read_key(struct shared *shared, int key, uint64_t hash) {
    struct shard *shard = store_shard_of(shared->store, hash);
    uint32_t least = shared->versions[key];
    struct read_slot *slot = shard_begin_read(shard);
    if (!slot)
        return;
    const struct stored *stored = shard_find(shard, hash, bytes_of(&key, sizeof key));
    covey_value *entry = stored ? stored_share(stored) : NULL;
    shard_end_read(slot, entry != NULL);
    shared->hits += entry != NULL;
    shared->faults += entry && !is_whole_and_new(entry, key, least);
    covey_value_release(entry);
}

static void *read_keys(void *argument) {
    struct shared *shared = argument;
    uint64_t random = (uintptr_t)&random;
    while (shared->writers > 0) {
        int keys[8];
        uint64_t hashes[COUNT_OF(keys)];
        for (size_t i = 0; i < COUNT_OF(keys); i++) {
            keys[i] = (int)(random_next(&random) % (i % 2 ? 8 : KEYS));
            hashes[i] = store_hash(shared->store, bytes_of(&keys[i], sizeof *keys));
        }
        store_prefetch(shared->store, hashes, COUNT_OF(keys), 1);
        for (size_t i = 0; i < COUNT_OF(keys); i++)
            read_key(shared, keys[i], hashes[i]);
    }
    return NULL;
}

TEST(a_read_sees_a_whole_value_and_no_old_one) {
    static struct shared shared = {.writers = WRITERS};
    pthread_t threads[READERS + WRITERS];
    shared.store = store_new(SHARDS, 7);
    store_set_limits(shared.store, &(struct store_limits){.bytes = 256 * KIB});
    for (int i = 0; i < READERS + WRITERS; i++)
        pthread_create(&threads[i], NULL, i < READERS ? read_keys : write_keys, &shared);
    for (int i = 0; i < READERS + WRITERS; i++)
        pthread_join(threads[i], NULL);
    assert_int_equal(shared.faults, 0);
    assert_int_equal(store_read_hits(shared.store), shared.hits);
    assert_true(shared.hits > 0);
    store_destroy(shared.store);
}

int main(void) {
    const struct CMUnitTest tests[] = {cmocka_unit_test(a_read_sees_a_whole_value_and_no_old_one)};
    return cmocka_run_group_tests(tests, NULL, NULL);
}
