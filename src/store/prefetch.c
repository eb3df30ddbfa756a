/* A hit follows links: to the bucket, along its chain, and perhaps to the entry's neighbours in its
 * queue. In a large store each of those is a trip to main memory. Taking every key of a batch one
 * step at a time lets the trips overlap. The read ends between steps, so no pointer is kept from
 * one step to the next. */
#include "store/store.h"

#include "store/internal.h"

enum { LAST_STEP = 4, ENTRY_LINES = 3 };

static void prefetch_entry(const struct stored *entry) {
    for (size_t line = 0; entry && line < ENTRY_LINES; line++)
        __builtin_prefetch((const char *)entry + line * CACHE_LINE);
}

/* Reads only memory that the earlier steps have prefetched. True if there is a further step. */
static bool take_step(const struct shard *shard, struct hashed_key key, int step, bool for_write) {
    if (shard->table.count == 0)
        return false;
    const heap_ref *bucket = table_bucket(&shard->table, key.hash);
    if (step == 0) {
        __builtin_prefetch(bucket);
        return true;
    }
    const struct stored *entry = shard_at(shard, *bucket);
    for (; step > 1 && entry; step--, entry = shard_at(shard, entry->chain)) {
        if (!bytes_equal(stored_key(entry), key.bytes))
            continue;
        if (for_write || shard_needs_touch(shard, entry)) {
            __builtin_prefetch(shard_at(shard, entry->newer), 1);
            __builtin_prefetch(shard_at(shard, entry->older), 1);
        }
        return false;
    }
    prefetch_entry(entry);
    return entry != NULL;
}

void store_prefetch(struct store *store, const struct hashed_key *keys, size_t count,
                    bool for_write) {
    uint32_t going_on = count < 2 ? 0 : UINT32_MAX >> (PREFETCH_KEYS - count);
    for (int step = 0; step <= LAST_STEP; step++) {
        for (uint32_t left = going_on; left; left &= left - 1) {
            int i = __builtin_ctz(left);
            struct shard *shard = store_shard_of(store, keys[i].hash);
            struct read_slot *slot = shard_begin_read(shard);
            if (!slot || !take_step(shard, keys[i], step, for_write))
                going_on ^= 1U << i;
            if (slot)
                shard_end_read(slot, false);
        }
    }
}
