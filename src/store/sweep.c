/* Work that goes over all of a store, in pieces that each hold one shard's lock briefly. */
#include "store/store.h"

#include "store/internal.h"

enum {
    MOST_SHARDS = 64,
    BUCKETS_AT_ONCE = 256,
    WALKED_AT_ONCE = 32,
    FREED_AT_ONCE = 128 * KIB,
};

/* Scans the next buckets from `*at`. Returns the entries that were not kept, linked by `chain`. */
static covey_value *filter_buckets(struct shard *shard, uint32_t *at, store_visitor *keep,
                                   void *context) {
    covey_value *removed = NULL;
    for (uint32_t end = *at + BUCKETS_AT_ONCE; *at < LESSER(end, shard->table.size); (*at)++) {
        for (covey_value *entry = shard->table.buckets[*at], *next; entry; entry = next) {
            next = entry->chain;
            if (keep(context, entry))
                continue;
            shard_remove(shard, store_hash(shard->store, entry_key(entry)), entry);
            entry->chain = removed;
            removed = entry;
        }
    }
    return removed;
}

struct expiry_scan {
    struct shard *shard;
    micros now;
};

static bool has_time_left(void *context, covey_value *entry) {
    const struct expiry_scan *scan = context;
    micros ends = shard_entry_removable_at(scan->shard, entry);
    if (ends > scan->now)
        scan->shard->next_expiry_seen = LESSER(scan->shard->next_expiry_seen, ends);
    return ends > scan->now;
}

static covey_value *expire(struct shard *shard, micros now) {
    if (shard->expiry_at == 0)
        shard->next_expiry_seen = NEVER;
    covey_value *expired =
        filter_buckets(shard, &shard->expiry_at, has_time_left, &(struct expiry_scan){shard, now});
    if (shard->expiry_at >= shard->table.size) {
        shard->expiry_at = 0;
        shard->next_expiry = shard->next_expiry_seen;
    }
    return expired;
}

static bool sweep_shard(struct shard *shard, micros now, const struct store_sink *sink) {
    shard_lock(shard);
    shard_free_cleared(shard, FREED_AT_ONCE);
    bool scanning = shard->expiry_at > 0 || shard->purging || shard->revising;
    bool shrinking = !scanning && table_shrink(&shard->table, 8 * BUCKETS_AT_ONCE);
    covey_value *expired = !shrinking && shard->next_expiry <= now ? expire(shard, now) : NULL;
    bool more = shrinking || shard->cleared;
    bool scan_goes_on = shard->expiry_at > 0;
    shard_unlock(shard);

    size_t count = 0;
    for (covey_value *next; expired; expired = next, count++) {
        next = expired->chain;
        sink->take(sink->context, expired, COVEY_EXPIRED);
    }
    /* Ask to be called again at once only while the scan finds many expired entries. */
    return more || (scan_goes_on && count >= BUCKETS_AT_ONCE / 32);
}

bool store_sweep(struct store *store, micros now, const struct store_sink *sink) {
    bool more = false;
    for (unsigned i = 0; i < store->shard_count; i++)
        more |= sweep_shard(&store->shards[i], now, sink);
    uint64_t before = store_entries(store);
    store_trim(store, MIB, sink);
    return more || (store_is_over_budget(store) && store_entries(store) < before);
}

static void set_walking(struct store *store, bool walking) {
    for (unsigned i = 0; i < store->shard_count; i++) {
        struct shard *shard = &store->shards[i];
        shard_lock(shard);
        covey_value *first = shard->queues[QUEUE_MAIN].newest;
        shard->walking = walking;
        shard->walk_at = !walking ? NULL : first ? first : shard->queues[QUEUE_SMALL].newest;
        shard_unlock(shard);
    }
}

void store_walk_begin(struct store *store) {
    set_walking(store, true);
}

void store_walk_end(struct store *store) {
    set_walking(store, false);
}

/* Keys spread evenly, so taking a few from each shard in turn is close to the order of use. */
bool store_walk_step(struct store *store, store_visitor *visit, void *context) {
    bool wanted = true;
    bool more = false;
    for (unsigned i = 0; i < store->shard_count && wanted; i++) {
        struct shard *shard = &store->shards[store->walk_shard++ & (store->shard_count - 1)];
        shard_lock(shard);
        for (int seen = 0; seen < WALKED_AT_ONCE && shard->walk_at && wanted; seen++) {
            wanted = visit(context, shard->walk_at);
            shard->walk_at = shard_walk_after(shard, shard->walk_at);
        }
        more |= shard->walk_at != NULL;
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

static void release_chain(covey_value *entry) {
    for (covey_value *next; entry; entry = next) {
        next = entry->chain;
        covey_value_release(entry);
    }
}

bool store_purge_step(struct store *store, store_visitor *keep, void *context) {
    bool more = false;
    for (unsigned i = 0; i < store->shard_count; i++) {
        struct shard *shard = &store->shards[i];
        shard_lock(shard);
        covey_value *removed = filter_buckets(shard, &shard->purge_at, keep, context);
        more |= shard->purge_at < shard->table.size;
        shard_unlock(shard);
        release_chain(removed);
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
            covey_value *removed = filter_buckets(shard, &at[i], keep, context);
            shard->next_expiry = shard->next_expiry_seen = 0;
            shard->revising = at[i] < shard->table.size;
            more |= shard->revising;
            shard_unlock(shard);
            release_chain(removed);
        }
    }
}
