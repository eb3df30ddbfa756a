#include "unit/store_rig.h"

#include <stdlib.h>

static void count_removal(void *context, unsigned shard, const struct stored *entry,
                          covey_eviction_cause cause) {
    (void)shard, (void)entry;
    ((struct store_rig *)context)->removed[cause]++;
}

void store_rig_open_with(struct store_rig *rig, unsigned shards, struct store_limits limits) {
    *rig = (struct store_rig){.store = store_new(shards, 7), .sink = {count_removal, rig}};
    limits.bytes = limits.bytes ? limits.bytes : 1024 * MIB;
    store_set_limits(rig->store, &limits);
}

void store_rig_open(struct store_rig *rig, struct store_limits limits) {
    store_rig_open_with(rig, STORE_SHARDS, limits);
}

static struct shard *shard_of(struct store_rig *rig, const int *key, uint64_t *hash) {
    *hash = store_hash(rig->store, bytes_of(key, sizeof *key));
    return store_shard_of(rig->store, *hash);
}

void store_put_until(struct store_rig *rig, int key, size_t size, micros expires) {
    void *value = memset(malloc(size + 1), key, size);
    covey_value *entry = entry_new_in(store_arena(rig->store), bytes_of(&key, sizeof key),
                                      bytes_of(value, size), bytes_of(NULL, 0));
    uint64_t hash;
    struct shard *shard = shard_of(rig, &key, &hash);
    entry->lifetime.expires = expires;
    assert_true(shard_insert(shard, hash, entry, false));
    store_trim(rig->store, entry_cost(entry), &rig->sink);
    covey_value_release(entry);
    free(value);
}

void store_fill(struct store_rig *rig, int first, int count, size_t size) {
    for (int key = first; key < first + count; key++)
        store_put_until(rig, key, size, NEVER);
}

struct stored *store_get(struct store_rig *rig, int key) {
    uint64_t hash;
    struct shard *shard = shard_of(rig, &key, &hash);
    struct stored *entry = shard_find(shard, hash, bytes_of(&key, sizeof key));
    if (!entry)
        return NULL;
    covey_bytes value = stored_value(entry);
    const uint8_t *bytes = value.data;
    assert_true(value.size == 0 ||
                (bytes[0] == (uint8_t)key && memcmp(bytes, bytes + 1, value.size - 1) == 0));
    shard_touch(shard, entry);
    return entry;
}

int store_held(struct store_rig *rig, int first, int count) {
    int found = 0;
    for (int key = first; key < first + count; key++)
        found += store_get(rig, key) != NULL;
    return found;
}

void store_delete(struct store_rig *rig, int key) {
    uint64_t hash;
    struct shard *shard = shard_of(rig, &key, &hash);
    shard_remove(shard, hash, bytes_of(&key, sizeof key));
}

void store_clear(struct store_rig *rig) {
    for (unsigned i = 0; i < STORE_SHARDS; i++)
        shard_clear(store_shard(rig->store, i));
}

void store_settle(struct store_rig *rig, micros now) {
    for (int pass = 0; pass < 100; pass++) {
        while (store_sweep(rig->store, now, &rig->sink))
            continue;
    }
}

int stored_int_key(const struct stored *entry) {
    int key;
    memcpy(&key, stored_key(entry).data, sizeof key);
    return key;
}
