/* The structs behind a store and its shards.
 * Private to src/store.
 *
 * Calls go one way: sweep.c and prefetch.c, then store.c, eviction.c, shard.c and table.c. shard.c
 * reaches a policy only through the pointers in `struct eviction_policy`. */
#ifndef COVEY_STORE_INTERNAL_H
#define COVEY_STORE_INTERNAL_H

#include "store/table.h"

#include <pthread.h>
#include <stdalign.h>

#define RELAXED(atomic) atomic_load_explicit(&(atomic), memory_order_relaxed)

enum { CACHE_LINE = 64 };

enum queue_name { QUEUE_MAIN, QUEUE_SMALL, QUEUE_COUNT };

struct shard;

/* Each function runs under the shard's lock. */
struct eviction_policy {
    enum queue_name (*admit)(struct shard *shard, uint64_t hash);
    void (*hit)(struct shard *shard, covey_value *entry);
    /* Called for the next entry to evict. True to reinsert it at the front of the main queue. */
    bool (*reinsert)(struct shard *shard, uint64_t hash, covey_value *entry);
    /* Evictions come from the small queue while it holds more than this part of the store. */
    unsigned small_percent;
};

/* Only shard.c writes these fields. */
struct queue {
    covey_value *newest;
    covey_value *oldest;
    /* 0 if empty, else 1 << 32 | oldest->touched. Evictors compare shards by it without a lock. */
    atomic_uint_least64_t oldest_mark;
};

struct shard {
    /* shard.c writes these, once store.c has set them up. */
    alignas(CACHE_LINE) pthread_mutex_t lock;
    struct table table;
    struct store *store;
    struct queue queues[QUEUE_COUNT];

    size_t bytes[QUEUE_COUNT];
    size_t entries[QUEUE_COUNT];
    covey_value *cleared; /* waiting to be freed, linked through `older` */

    /* sweep.c writes these. shard.c adjusts them as entries come and go, and store.c resets
     * `next_expiry` when the grace changes. */
    bool walking;
    covey_value *walk_at;    /* the next entry that the walk will see */
    micros next_expiry;      /* no entry is due for removal before this */
    micros next_expiry_seen; /* the same, among those that the running scan has passed */
    uint32_t expiry_at;      /* the next bucket of that scan; 0 between scans */
    uint32_t purge_at;
    bool purging;
    bool revising;

    /* eviction.c */
    uint16_t *ghosts; /* S3-FIFO: fingerprints of keys evicted from the small queue */
    uint32_t ghost_count;
};

struct store {
    /* store.c */
    uint64_t seed;
    unsigned shard_count;
    const struct eviction_policy *policy; /* this and `grace` are read under any shard's lock */
    micros grace;
    atomic_uint_least64_t most_bytes;
    atomic_uint_least64_t most_entries;
    atomic_uint small_percent;
    unsigned walk_shard; /* sweep.c */

    /* shard.c, but for `next_sample`, which is store.c's. */
    alignas(CACHE_LINE) atomic_uint insertions;
    atomic_uintptr_t latest; /* the entry last inserted; only ever compared */
    atomic_uint next_sample;
    atomic_uint_least64_t bytes;
    atomic_uint_least64_t entries;
    atomic_uint_least64_t small_bytes;
    atomic_uint_least64_t small_entries;

    struct shard shards[];
};

/* The cost of an entry plus its share of the table, which has 1 to 1.5 buckets for each entry. */
static inline size_t stored_cost(const covey_value *entry) {
    return entry_cost(entry) + sizeof(covey_value *) * 3 / 2;
}

static inline void add_to_totals(struct store *store, int64_t bytes, int64_t entries) {
    atomic_fetch_add_explicit(&store->bytes, bytes, memory_order_relaxed);
    atomic_fetch_add_explicit(&store->entries, entries, memory_order_relaxed);
}

/* A walk takes the main queue and then the small queue. */
static inline covey_value *shard_walk_after(const struct shard *shard, const covey_value *entry) {
    return entry->older || entry->queue == QUEUE_SMALL ? entry->older
                                                       : shard->queues[QUEUE_SMALL].newest;
}

/* Moves the entry to the front of the main queue. */
void shard_promote(struct shard *shard, covey_value *entry);

/* Frees cleared entries until `bytes` have been freed. */
void shard_free_cleared(struct shard *shard, size_t bytes);

bool store_is_over_budget(const struct store *store);

#endif
