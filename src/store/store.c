/* The budget, and eviction across shards.
 *
 * Shards share one budget, so a value may be far larger than a shard's share of it. To evict, a
 * thread takes the shard whose oldest entry is the oldest of all, which comes very close to one
 * unsharded queue. The store is over its budget only between an insertion and
 * the store_trim that follows it. */
#include "store/store.h"

#include "base/hash.h"
#include "store/arena.h"
#include "store/internal.h"

#include <stdlib.h>

enum {
    /* In one trim, so that a store of only popular entries cannot stall it. */
    MOST_REINSERTED = 1024,
    LARGEST_UNTOLD = 8 * KIB, /* what store_charge may have added before a trim for 0 bytes */
    /* Memory that no entry is charged for counts against the budget beyond the first of these parts
     * of it plus SPARE_UNCHARGED, and takes at most the second. */
    UNCHARGED_SHARE = 64,
    MOST_UNCHARGED_SHARE = 8,
    SPARE_UNCHARGED = 16 * KIB,
};

static void shard_init(struct store *store, unsigned index) {
    struct shard *shard = &store->shards[index];
    *shard = (struct shard){
        .index = (uint8_t)index, .store = store, .table.seed = store->seed, .next_expiry = NEVER};
    for (int name = 0; name < QUEUE_COUNT; name++) {
        shard->queues[name] = (struct queue){&store->ages, .since = &store->since[name][index]};
        queue_clear(&shard->queues[name]);
    }
    /* A shard is held for well under a microsecond, so spinning briefly beats sleeping. */
    pthread_mutexattr_t kind;
    pthread_mutexattr_init(&kind);
#ifdef __GLIBC__
    pthread_mutexattr_settype(&kind, PTHREAD_MUTEX_ADAPTIVE_NP);
#endif
    pthread_mutex_init(&shard->lock, &kind);
    pthread_mutexattr_destroy(&kind);
}

struct store *store_new(unsigned shard_count, uint64_t seed) {
    struct arena *arena = arena_new();
    size_t size = sizeof(struct store) + shard_count * sizeof(struct shard);
    struct store *store = arena ? aligned_alloc(CACHE_LINE, size) : NULL;
    if (!store) {
        arena_close(arena);
        return NULL;
    }
    *store = (struct store){.seed = seed,
                            .shard_count = shard_count,
                            .policy = eviction_policy(EVICTION_LRU),
                            .arena = arena};
    for (unsigned i = 0; i < shard_count; i++)
        shard_init(store, i);
    return store;
}

void store_destroy(struct store *store) {
    if (!store)
        return;
    for (struct shard *shard = store->shards; shard < store->shards + store->shard_count; shard++) {
        shard_clear(shard);
        while (shard->cleared)
            shard_free_cleared(shard);
        free(shard->ghosts);
        pthread_mutex_destroy(&shard->lock);
    }
    arena_close(store->arena);
    free(store);
}

struct arena *store_arena(const struct store *store) {
    return store->arena;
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

uint64_t store_read_hits(const struct store *store) {
    uint64_t hits = 0;
    for (int i = 0; i < READ_SLOTS; i++)
        hits += RELAXED(store->slots[i].hits);
    return hits;
}

/* Where blocks are small or scattered, the arena's overhead adds up, and only holding fewer brings
 * the resident size down. But no eviction frees what lies around a value that a reader still has.
 */
static bool is_over_bytes(const struct store *store, size_t more) {
    uint64_t budget = RELAXED(store->most_bytes);
    uint64_t uncharged = arena_overhead(store->arena) + RELAXED(store->ghost_bytes);
    uncharged -= LESSER(uncharged, budget / UNCHARGED_SHARE + SPARE_UNCHARGED);
    return store_bytes(store) + LESSER(uncharged, budget / MOST_UNCHARGED_SHARE) + more > budget ||
           RELAXED(store->full);
}

bool store_has_room(const struct store *store, const covey_value *entry) {
    return !is_over_bytes(store, stored_cost_for(entry)) &&
           store_entries(store) < RELAXED(store->most_entries);
}

bool store_is_over_budget(const struct store *store) {
    return is_over_bytes(store, 0) || store_entries(store) > RELAXED(store->most_entries);
}

uint64_t store_hash(const struct store *store, covey_bytes key) {
    return hash_bytes(key, store->seed);
}

unsigned store_shard_index(const struct store *store, uint64_t hash) {
    return shard_index_of(store, hash);
}

struct shard *store_shard(struct store *store, unsigned index) {
    return &store->shards[index];
}

struct shard *store_shard_of(struct store *store, uint64_t hash) {
    return &store->shards[store_shard_index(store, hash)];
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
    uint64_t earliest = QUEUE_IS_EMPTY;
    unsigned best = 0;
    for (unsigned i = 0; i < store->shard_count; i++) {
        uint64_t since = RELAXED(store->since[queue][i]);
        best = since < earliest ? i : best;
        earliest = LESSER(since, earliest);
    }
    return earliest == QUEUE_IS_EMPTY ? NULL : &store->shards[best];
}

/* Removes the oldest entry of a queue, and returns what it cost. 0 if the policy reinserts it or
 * another thread was first. */
static size_t evict(struct shard *shard, enum queue_name queue, bool may_reinsert,
                    const struct store_sink *sink) {
    size_t cost = 0;
    shard_lock(shard);
    heap_ref ref = shard->queues[queue].oldest;
    if (ref) {
        struct stored *entry = shard_at(shard, ref);
        uint64_t hash = table_hash_of(&shard->table, entry);
        /* Never evict the entry that was just inserted to make room for itself. It becomes the
         * oldest once all the others have been reinserted. */
        bool is_latest = hash == RELAXED(shard->store->latest);
        if (may_reinsert && (is_latest || shard->store->policy->reinsert(shard, hash, entry))) {
            ages_count_insertion(&shard->store->ages, store_entries(shard->store), 1);
            shard_promote(shard, entry);
        } else {
            cost = stored_cost(entry);
            sink->see(sink->context, shard->index, entry, COVEY_EVICTED);
            shard_remove_at(shard, hash, ref);
        }
    }
    shard_unlock(shard);
    return cost;
}

bool store_trim(struct store *store, size_t added, const struct store_sink *sink) {
    size_t reinserted = 0;
    size_t enough = added ? 2 * added : LARGEST_UNTOLD;
    for (size_t freed = 0; freed <= enough && store_is_over_budget(store);) {
        enum queue_name queue = queue_to_shorten(store);
        struct shard *shard = shard_with_oldest(store, queue);
        if (!shard) {
            queue = queue == QUEUE_MAIN ? QUEUE_SMALL : QUEUE_MAIN;
            shard = shard_with_oldest(store, queue);
        }
        if (!shard)
            break;
        size_t cost = evict(shard, queue, reinserted < MOST_REINSERTED, sink);
        reinserted += cost == 0;
        freed += cost;
    }
    return store_upkeep(store, added);
}
