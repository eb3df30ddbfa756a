/* A hit follows pointers: to the bucket, along its chain, and to the entry's neighbours in its
 * queue. In a large store each of those is a trip to main memory. Taking every key of a batch one
 * step at a time lets the trips overlap. The lock is released between steps, so no pointer is kept
 * from one step to the next. */
#include "store/store.h"

#include "store/internal.h"

enum { LAST_STEP = 3, VALUE_LINES = 2 };

static void prefetch_entry(const covey_value *entry) {
    for (size_t line = 0; entry && line <= VALUE_LINES; line++)
        __builtin_prefetch((const char *)entry + line * CACHE_LINE);
}

/* Reads only memory that the earlier steps have prefetched. True if there is a further step. */
static bool take_step(const struct shard *shard, uint64_t hash, covey_bytes key, int step) {
    if (shard->table.count == 0)
        return false;
    covey_value *const *next = table_bucket(&shard->table, hash);
    if (step == 0) {
        __builtin_prefetch(next);
        return true;
    }
    for (; step > 1 && *next; step--, next = &(*next)->chain) {
        if (bytes_equal(entry_key(*next), key)) {
            __builtin_prefetch((*next)->newer, 1);
            __builtin_prefetch((*next)->older, 1);
            return false;
        }
    }
    prefetch_entry(*next);
    return *next != NULL;
}

void store_prefetch(struct store *store, const covey_bytes *keys, size_t count) {
    uint64_t hashes[PREFETCH_KEYS];
    bool goes_on[PREFETCH_KEYS];
    if (count < 2)
        return;
    for (size_t i = 0; i < count; i++) {
        hashes[i] = store_hash(store, keys[i]);
        goes_on[i] = true;
    }
    for (int step = 0; step <= LAST_STEP; step++) {
        for (size_t i = 0; i < count; i++) {
            struct shard *shard = &store->shards[store_shard_index(store, hashes[i])];
            if (!goes_on[i])
                continue;
            shard_lock(shard);
            goes_on[i] = take_step(shard, hashes[i], keys[i], step);
            shard_unlock(shard);
        }
    }
}
