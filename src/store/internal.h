/* The structs behind a store and its shards.
 * Private to src/store.
 *
 * Calls go one way: sweep.c and prefetch.c, then store.c, upkeep.c, eviction.c, shard.c and lock.c,
 * then the queues, the table, the heap and the arena. shard.c reaches a policy only through the
 * pointers in `struct eviction_policy`. */
#ifndef COVEY_STORE_INTERNAL_H
#define COVEY_STORE_INTERNAL_H

#include "store/queue.h"
#include "store/table.h"

#include <pthread.h>

enum { MOST_SHARDS = 32, READ_SLOTS = 32 };

enum queue_name { QUEUE_MAIN, QUEUE_SMALL, QUEUE_COUNT };

struct shard;

/* Each function runs under the shard's lock, but for `heeds_hit`, which may run in a read. */
struct eviction_policy {
    enum queue_name (*admit)(struct shard *shard, uint64_t hash);
    /* Whether a hit would change anything. Only then is `hit` called. */
    bool (*heeds_hit)(const struct shard *shard, const struct stored *entry);
    void (*hit)(struct shard *shard, struct stored *entry);
    /* Called for the next entry to evict. True to reinsert it at the front of the main queue. */
    bool (*reinsert)(struct shard *shard, uint64_t hash, struct stored *entry);
    /* Evictions come from the small queue while it holds more than this part of the store. */
    unsigned small_percent;
};

struct shard {
    /* A read needs only this first cache line. */
    alignas(CACHE_LINE) atomic_uint access; /* lock.c */
    bool walking;                           /* sweep.c */
    uint8_t index;                          /* store.c sets this and the next */
    struct store *store;
    struct table table; /* shard.c, as are the next ones */

    alignas(CACHE_LINE) pthread_mutex_t lock; /* lock.c */
    struct queue queues[QUEUE_COUNT];
    size_t bytes[QUEUE_COUNT];
    size_t entries[QUEUE_COUNT];
    struct cleared *cleared; /* waiting to be freed */
    size_t refilled;         /* bytes inserted since a page of those was freed */

    /* sweep.c writes these. shard.c adjusts them as entries come and go, and store.c resets
     * `next_expiry` when the grace changes. */
    micros next_expiry;      /* no entry is due for removal before this */
    micros next_expiry_seen; /* the same, among those that the running scan has passed */
    uint32_t expiry_at;      /* the next bucket of that scan; 0 between scans */
    uint32_t purge_at;
    bool purging;
    bool revising;

    /* eviction.c */
    uint32_t ghost_count;
    uint8_t *ghosts; /* S3-FIFO: fingerprints of keys evicted from the small queue */
};

/* lock.c. As a rule, only one CPU writes a slot. */
struct read_slot {
    alignas(CACHE_LINE) _Atomic(uint32_t) shards; /* a bit for each that is being read */
    atomic_uint_least64_t hits;
};

struct store {
    /* store.c */
    uint64_t seed;
    unsigned shard_count;
    const struct eviction_policy *policy; /* this and `grace` are read under any shard's lock */
    micros grace;
    struct arena *arena;
    atomic_uint_least64_t most_bytes;
    atomic_uint_least64_t most_entries;
    atomic_uint small_percent;
    atomic_uint slots_used; /* lock.c: a bit for each */

    /* shard.c */
    alignas(CACHE_LINE) atomic_uint_least64_t latest; /* the hash of the key last inserted */
    atomic_uint_least64_t bytes;
    atomic_uint_least64_t entries;
    atomic_uint_least64_t small_bytes;
    atomic_uint_least64_t small_entries;
    atomic_uint fragmented;    /* a bit for each shard whose heap has too many holes */
    atomic_uint full;          /* and for each whose heap is over its capacity */
    atomic_long moves;         /* upkeep.c: how many are due; writers that race may lose some */
    atomic_size_t unpurged;    /* upkeep.c: bytes that are due */
    atomic_size_t ghost_bytes; /* eviction.c */
    uint64_t swept_insertions; /* sweep.c: their count at the last sweep */
    unsigned walk_shard;       /* sweep.c */

    struct ages ages;
    atomic_uint_least64_t since[QUEUE_COUNT][MOST_SHARDS]; /* the queues' */
    struct read_slot slots[READ_SLOTS];
    struct shard shards[];
};

/* The top bits of a hash choose the shard, the middle ones the tag and the bottom ones the bucket.
 */
static inline unsigned shard_index_of(const struct store *store, uint64_t hash) {
    return (unsigned)(hash >> 58) & (store->shard_count - 1);
}

static inline void add_to_totals(struct store *store, int64_t bytes, int64_t entries) {
    if (bytes)
        atomic_fetch_add_explicit(&store->bytes, bytes, memory_order_relaxed);
    if (entries)
        atomic_fetch_add_explicit(&store->entries, entries, memory_order_relaxed);
}

static inline struct stored *shard_at(const struct shard *shard, heap_ref ref) {
    return ref ? heap_at(shard->table.heap, ref) : NULL;
}

/* lock.c. As shard_begin_read, for the shards that have a bit, of which there must be one. It
 * clears the bits of those that are locked. */
struct read_slot *shards_begin_read(struct store *store, uint32_t *shards);

/* shard.c */

/* Moves the entry to the front of the main queue. */
void shard_promote(struct shard *shard, struct stored *entry);
void shard_remove_at(struct shard *shard, uint64_t hash, heap_ref ref);
/* Frees a page of cleared entries, if there is one. */
void shard_free_cleared(struct shard *shard);
/* As heap_compact. */
size_t shard_compact(struct shard *shard);

/* upkeep.c. What an insertion or a removal leaves to do, with no lock held. `added` is the size of
 * that insertion. True if it has left some. */
bool store_upkeep(struct store *store, size_t added);
/* The same for one shard, under its lock, and more thoroughly. It adds to `*work`. */
void shard_upkeep(struct shard *shard, bool is_idle, size_t *work);

/* store.c */
bool store_is_over_budget(const struct store *store);

#endif
