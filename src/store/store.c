/* The budget, and eviction across shards.
 *
 * Shards share one budget, so a value may be far larger than a shard's share of it. To evict, a
 * thread compares the oldest entries of a few shards and takes the oldest of those, which comes
 * very close to one unsharded queue. The store is over its budget only between an insertion and
 * the store_trim that follows it. */
#include "store/store.h"

#include "base/hash.h"
#include "store/internal.h"

#include <stdlib.h>

enum {
    SHARDS_COMPARED = 8,
    /* In one trim, so that a store of only popular entries cannot stall it. */
    MOST_REINSERTED = 1024,
};

struct store *store_new(unsigned shard_count, uint64_t seed) {
    size_t size = sizeof(struct store) + shard_count * sizeof(struct shard);
    struct store *store = aligned_alloc(CACHE_LINE, size);
    if (!store)
        return NULL;
    memset(store, 0, size);
    store->seed = seed;
    store->shard_count = shard_count;
    store->policy = eviction_policy(EVICTION_LRU);

    /* A shard is held for well under a microsecond, so spinning briefly beats sleeping. */
    pthread_mutexattr_t kind;
    pthread_mutexattr_init(&kind);
#ifdef __GLIBC__
    pthread_mutexattr_settype(&kind, PTHREAD_MUTEX_ADAPTIVE_NP);
#endif
    for (unsigned i = 0; i < shard_count; i++) {
        pthread_mutex_init(&store->shards[i].lock, &kind);
        store->shards[i].store = store;
        store->shards[i].next_expiry = NEVER;
    }
    pthread_mutexattr_destroy(&kind);
    return store;
}

void store_destroy(struct store *store) {
    for (unsigned i = 0; store && i < store->shard_count; i++) {
        struct shard *shard = &store->shards[i];
        shard_clear(shard);
        shard_free_cleared(shard, SIZE_MAX);
        free(shard->ghosts);
        pthread_mutex_destroy(&shard->lock);
    }
    free(store);
}

void store_set_limits(struct store *store, const struct store_limits *limits) {
    for (unsigned i = 0; limits->grace < store->grace && i < store->shard_count; i++)
        store->shards[i].next_expiry = store->shards[i].next_expiry_seen = 0;
    store->grace = limits->grace;
    store->policy = eviction_policy(limits->eviction);
    store->small_percent = store->policy->small_percent;
    store->most_bytes = limits->bytes;
    store->most_entries = limits->entries ? limits->entries : UINT64_MAX;
}

void store_charge(struct store *store, int64_t bytes, int64_t entries) {
    add_to_totals(store, bytes, entries);
}

uint64_t store_bytes(const struct store *store) {
    return RELAXED(store->bytes);
}

uint64_t store_entries(const struct store *store) {
    return RELAXED(store->entries);
}

bool store_has_room(const struct store *store, const covey_value *entry) {
    return store_bytes(store) + stored_cost(entry) <= RELAXED(store->most_bytes) &&
           store_entries(store) < RELAXED(store->most_entries);
}

bool store_is_over_budget(const struct store *store) {
    return store_bytes(store) > RELAXED(store->most_bytes) ||
           store_entries(store) > RELAXED(store->most_entries);
}

uint64_t store_hash(const struct store *store, covey_bytes key) {
    return hash_bytes(key, store->seed);
}

/* The top bits choose the shard and the bottom bits the bucket. */
unsigned store_shard_index(const struct store *store, uint64_t hash) {
    return (unsigned)(hash >> 58) & (store->shard_count - 1);
}

struct shard *store_shard(struct store *store, unsigned index) {
    return &store->shards[index];
}

static enum queue_name queue_to_shorten(const struct store *store) {
    uint64_t percent = RELAXED(store->small_percent);
    uint64_t in_small = RELAXED(store->small_entries);
    bool too_long = store_entries(store) > RELAXED(store->most_entries)
                        ? in_small * 100 > store_entries(store) * percent
                        : RELAXED(store->small_bytes) * 100 > store_bytes(store) * percent;
    /* A lone entry in the small queue is the one that was just inserted, so keep it. */
    return too_long && in_small > 1 ? QUEUE_SMALL : QUEUE_MAIN;
}

/* NULL if that queue is empty in every shard. */
static struct shard *shard_with_oldest(struct store *store, enum queue_name queue) {
    /* Advance by an odd step, or the shards would fall into fixed sets whose sizes drift apart. */
    unsigned start =
        atomic_fetch_add_explicit(&store->next_sample, SHARDS_COMPARED + 1, memory_order_relaxed);
    uint32_t now = RELAXED(store->insertions);
    struct shard *best = NULL;
    int32_t best_age = 0;
    for (unsigned i = 0, seen = 0; i < store->shard_count && seen < SHARDS_COMPARED; i++) {
        struct shard *shard = &store->shards[(start + i) & (store->shard_count - 1)];
        uint64_t mark = RELAXED(shard->queues[queue].oldest_mark);
        int32_t age = (int32_t)(now - (uint32_t)mark);
        seen += mark != 0;
        if (mark && (!best || age > best_age)) {
            best = shard;
            best_age = age;
        }
    }
    return best;
}

/* Removes the oldest entry of a queue. NULL if the policy reinserts it or another thread was
 * first. */
static covey_value *evict(struct shard *shard, enum queue_name queue, bool may_reinsert) {
    shard_lock(shard);
    covey_value *entry = shard->queues[queue].oldest;
    if (entry) {
        uint64_t hash = store_hash(shard->store, entry_key(entry));
        /* Never evict the entry that was just inserted to make room for itself. It becomes the
         * oldest once all the others have been reinserted. */
        bool is_latest = (uintptr_t)entry == RELAXED(shard->store->latest);
        if (may_reinsert && (is_latest || shard->store->policy->reinsert(shard, hash, entry))) {
            shard_promote(shard, entry);
            entry = NULL;
        } else {
            shard_remove(shard, hash, entry);
        }
    }
    shard_unlock(shard);
    return entry;
}

void store_trim(struct store *store, size_t added, const struct store_sink *sink) {
    size_t reinserted = 0;
    for (size_t freed = 0; freed <= added + 64 * KIB && store_is_over_budget(store);) {
        enum queue_name queue = queue_to_shorten(store);
        struct shard *shard = shard_with_oldest(store, queue);
        if (!shard) {
            queue = queue == QUEUE_MAIN ? QUEUE_SMALL : QUEUE_MAIN;
            shard = shard_with_oldest(store, queue);
        }
        if (!shard)
            return;
        covey_value *entry = evict(shard, queue, reinserted < MOST_REINSERTED);
        reinserted += !entry;
        if (entry) {
            freed += stored_cost(entry);
            sink->take(sink->context, entry, COVEY_EVICTED);
        }
    }
}
