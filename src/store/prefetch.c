/* A hit goes to the bucket, then to the entry, and perhaps to the entry's neighbours in its queue.
 * In a large store each of those is a trip to main memory. Taking every key of a batch one step at
 * a time lets the trips overlap. The read ends between steps, so no pointer is kept from one step
 * to the next. */
#include "store/store.h"

#include "store/internal.h"

enum step { STEP_BUCKET, STEP_ENTRY, STEP_OVERFLOW_ENTRY, STEP_REST, STEP_NONE };

/* The CPU's own prefetcher takes over in a longer entry. */
enum { FIRST_LINES = 2, MOST_LINES = 8 };

static void prefetch_lines(const struct stored *entry, size_t first, size_t end) {
    for (size_t line = first; line < end; line++)
        __builtin_prefetch((const char *)entry + line * CACHE_LINE);
}

/* The first entry with the key's tag, which as a rule is the key's. */
static inline const struct stored *likely_entry(const struct shard *shard,
                                                const struct bucket *bucket, uint64_t hash) {
    unsigned slots = bucket ? bucket_match(bucket, tag_of(hash)) : 0;
    return slots ? shard_at(shard, bucket->refs[__builtin_ctz(slots)]) : NULL;
}

static void prefetch_rest(const struct shard *shard, const struct stored *entry, bool for_write) {
    size_t end = (uintptr_t)entry % CACHE_LINE + stored_size(entry) + CACHE_LINE - 1;
    prefetch_lines(entry, FIRST_LINES, LESSER(end / CACHE_LINE, MOST_LINES));
    if (for_write || shard_needs_touch(shard, entry)) {
        __builtin_prefetch(shard_at(shard, entry->newer), 1);
        __builtin_prefetch(shard_at(shard, entry->older), 1);
    }
}

/* Reads only memory that the earlier steps have prefetched. Returns the key's next step. */
static enum step take_step(const struct shard *shard, uint64_t hash, enum step step,
                           bool for_write) {
    if (shard->table.count == 0)
        return STEP_NONE;
    const struct bucket *bucket = table_bucket(&shard->table, hash);
    if (step == STEP_BUCKET) {
        __builtin_prefetch(bucket);
        return STEP_ENTRY;
    }
    const struct stored *entry = likely_entry(shard, bucket, hash);
    if (!entry && step == STEP_ENTRY) {
        __builtin_prefetch(table_next(&shard->table, bucket));
        return STEP_OVERFLOW_ENTRY;
    }
    if (!entry && !(entry = likely_entry(shard, table_next(&shard->table, bucket), hash)))
        return STEP_NONE;
    if (step == STEP_REST) {
        prefetch_rest(shard, entry, for_write);
        return STEP_NONE;
    }
    prefetch_lines(entry, 0, FIRST_LINES);
    return STEP_REST;
}

void store_prefetch(struct store *store, const uint64_t *hashes, size_t count, uint32_t writes) {
    uint32_t due[STEP_NONE + 1] = {count < 2 ? 0 : UINT32_MAX >> (PREFETCH_KEYS - count)};
    for (enum step step = 0; step < STEP_NONE; step++) {
        uint32_t shards = 0;
        for (uint32_t left = due[step]; left; left &= left - 1)
            shards |= 1U << shard_index_of(store, hashes[__builtin_ctz(left)]);
        struct read_slot *slot = shards ? shards_begin_read(store, &shards) : NULL;
        if (!slot)
            continue;
        for (uint32_t left = due[step]; left; left &= left - 1) {
            int i = __builtin_ctz(left);
            const struct shard *shard = &store->shards[shard_index_of(store, hashes[i])];
            if (shards >> shard->index & 1)
                due[take_step(shard, hashes[i], step, writes >> i & 1)] |= 1U << i;
        }
        shard_end_read(slot, false);
    }
}
