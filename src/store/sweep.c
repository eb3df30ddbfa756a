/* Work that goes over all of a store, in pieces that each hold one shard's lock briefly. */
#include "store/store.h"

#include "store/arena.h"
#include "store/internal.h"

enum {
    BUCKETS_AT_ONCE = 20,
    MANY_EXPIRED = 8, /* in that many buckets */
    WALKED_AT_ONCE = 32,
    TRIMMED_AT_ONCE = 128 * KIB,
    PURGED_AT_ONCE = 4 * MIB,
};

struct filter {
    struct shard *shard;
    store_visitor *keep;
    void *context;
};

static void filter_entry(void *context, heap_ref ref) {
    const struct filter *filter = context;
    struct stored *entry = shard_at(filter->shard, ref);
    if (!filter->keep(filter->context, entry))
        shard_remove_at(filter->shard, table_hash_of(&filter->shard->table, entry), ref);
}

/* Scans the next buckets from `*at`. Returns how many entries were not kept. */
static size_t filter_buckets(struct shard *shard, uint32_t *at, store_visitor *keep,
                             void *context) {
    size_t before = shard->table.count;
    for (uint32_t end = LESSER(*at + BUCKETS_AT_ONCE, shard->table.main.count); *at < end; (*at)++)
        table_visit(&shard->table, *at, filter_entry, &(struct filter){shard, keep, context});
    return before - shard->table.count;
}

struct expiry_scan {
    struct shard *shard;
    micros now;
    const struct store_sink *sink;
};

static bool has_time_left(void *context, struct stored *entry) {
    const struct expiry_scan *scan = context;
    micros ends = shard_entry_removable_at(scan->shard, entry);
    if (ends > scan->now)
        scan->shard->next_expiry_seen = LESSER(scan->shard->next_expiry_seen, ends);
    else
        scan->sink->see(scan->sink->context, scan->shard->index, entry, COVEY_EXPIRED);
    return ends > scan->now;
}

/* True while the scan goes on and finds many expired entries. */
static bool expire(struct shard *shard, micros now, const struct store_sink *sink) {
    if (shard->expiry_at == 0)
        shard->next_expiry_seen = NEVER;
    struct expiry_scan scan = {shard, now, sink};
    size_t count = filter_buckets(shard, &shard->expiry_at, has_time_left, &scan);
    if (shard->expiry_at >= shard->table.main.count) {
        shard->expiry_at = 0;
        shard->next_expiry = shard->next_expiry_seen;
    }
    return shard->expiry_at > 0 && count >= MANY_EXPIRED;
}

static bool sweep_shard(struct shard *shard, micros now, const struct store_sink *sink,
                        bool is_idle, size_t *work) {
    shard_lock(shard);
    shard_free_cleared(shard);
    uint32_t buckets = shard->table.main.count;
    bool shrinking =
        !shard->purging && !shard->revising && table_shrink(&shard->table, 16 * BUCKETS_AT_ONCE);
    /* An expiry scan may take minutes, so it is no reason to wait. The next sees what it misses. */
    if (shard->table.main.count < buckets)
        shard->next_expiry_seen = 0;
    bool expiring = !shrinking && shard->next_expiry <= now && expire(shard, now, sink);
    shard_upkeep(shard, is_idle, work);
    bool more = shrinking || expiring || shard->cleared;
    shard_unlock(shard);
    return more;
}

bool store_sweep(struct store *store, micros now, const struct store_sink *sink) {
    bool more = false;
    size_t work = 0;
    uint64_t insertions = RELAXED(store->ages.insertions);
    bool is_idle = insertions == store->swept_insertions && !store_is_over_budget(store);
    store->swept_insertions = insertions;
    ages_pass_time(&store->ages, store_entries(store), now);
    for (unsigned i = 0; i < store->shard_count; i++)
        more |= sweep_shard(&store->shards[i], now, sink, is_idle, &work);
    uint64_t before = store_entries(store);
    more |= store_trim(store, TRIMMED_AT_ONCE, sink);
    arena_purge(store->arena, 0, PURGED_AT_ONCE);
    return more || (store_is_over_budget(store) && store_entries(store) < before);
}

static void set_walking(struct store *store, bool walking) {
    for (unsigned i = 0; i < store->shard_count; i++) {
        struct shard *shard = &store->shards[i];
        shard_lock(shard);
        shard->walking = walking;
        for (struct queue *queue = shard->queues; queue < shard->queues + QUEUE_COUNT; queue++)
            queue->walk_at = walking ? queue->newest : 0;
        shard_unlock(shard);
    }
}

void store_walk_begin(struct store *store) {
    set_walking(store, true);
}

void store_walk_end(struct store *store) {
    set_walking(store, false);
}

/* A walk takes the main queue and then the small queue. */
static heap_ref *walk_position(struct shard *shard) {
    return &shard->queues[shard->queues[QUEUE_MAIN].walk_at ? QUEUE_MAIN : QUEUE_SMALL].walk_at;
}

/* Keys spread evenly, so taking a few from each shard in turn is close to the order of use. */
bool store_walk_step(struct store *store, store_visitor *visit, void *context) {
    bool wanted = true;
    bool more = false;
    for (unsigned i = 0; i < store->shard_count && wanted; i++) {
        struct shard *shard = &store->shards[store->walk_shard++ & (store->shard_count - 1)];
        shard_lock(shard);
        for (int seen = 0; seen < WALKED_AT_ONCE && *walk_position(shard) && wanted; seen++) {
            struct stored *entry = shard_at(shard, *walk_position(shard));
            *walk_position(shard) = entry->older;
            wanted = visit(context, entry);
        }
        more |= *walk_position(shard) != 0;
        shard_unlock(shard);
    }
    return more || !wanted;
}

static void set_purging(struct store *store, bool purging) {
    for (unsigned i = 0; i < store->shard_count; i++) {
        struct shard *shard = &store->shards[i];
        shard_lock(shard);
        shard->purging = purging;
        shard->purge_at = 0;
        shard_unlock(shard);
    }
}

void store_purge_begin(struct store *store) {
    set_purging(store, true);
}

void store_purge_end(struct store *store) {
    set_purging(store, false);
}

bool store_purge_step(struct store *store, store_visitor *keep, void *context) {
    bool more = false;
    for (unsigned i = 0; i < store->shard_count; i++) {
        struct shard *shard = &store->shards[i];
        shard_lock(shard);
        filter_buckets(shard, &shard->purge_at, keep, context);
        more |= shard->purge_at < shard->table.main.count;
        shard_unlock(shard);
    }
    return more;
}

/* The shards take turns, so that a thread that waits for one of them gets it. */
void store_revise(struct store *store, store_visitor *keep, void *context) {
    uint32_t at[MOST_SHARDS] = {0};
    for (bool more = true; more;) {
        more = false;
        for (unsigned i = 0; i < store->shard_count; i++) {
            struct shard *shard = &store->shards[i];
            shard_lock(shard);
            filter_buckets(shard, &at[i], keep, context);
            shard->next_expiry = shard->next_expiry_seen = 0;
            shard->revising = at[i] < shard->table.main.count;
            more |= shard->revising;
            shard_unlock(shard);
        }
    }
}
