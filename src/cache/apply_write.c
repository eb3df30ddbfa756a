/* The write path on one node: every way in which an old value could still be served is closed under
 * the key's lock. */
#include "cache/apply_write.h"

#include "cache/entries.h"
#include "cache/fetch.h"
#include "cache/flight.h"
#include "cache/lease.h"
#include "cache/versions.h"

#include <inttypes.h>

static void invalidate(struct deferred_work *work, struct stripe *stripe, uint64_t hash,
                       covey_bytes key, struct effect *effect) {
    flight_detach(work, stripe, hash, key);
    fetch_recall(stripe, hash, key);
    version_advance(stripe, hash);
    lease_holders(stripe, hash, key, work->now, effect);
    if (effect->tombstone_until)
        entries_add_tombstone(stripe, hash, effect->tombstone_until);
}

covey_status group_check_value(struct group *group, covey_bytes key, size_t value_size,
                               covey_error *error) {
    struct stripe *stripe = stripe_lock(group, store_hash(group->store, key));
    struct policy policy = *policy_of(stripe);
    stripe_unlock(stripe);
    if (value_size > policy.max_value)
        return FAIL(error, COVEY_TOO_LARGE, "the value has %zu bytes, and max_value is %" PRIu64,
                    value_size, policy.max_value);
    if (!entries_can_keep(&policy, key.size, value_size))
        return FAIL(error, COVEY_TOO_LARGE,
                    "%zu bytes are more than a quarter of group %s's memory, which is %" PRIu64,
                    GREATER(value_size, key.size), group->name, policy.memory);
    return COVEY_OK;
}

bool cache_set(struct deferred_work *work, struct group *group, covey_value *entry, micros ttl,
               struct effect *effect) {
    uint64_t hash = store_hash(group->store, entry_key(entry));
    struct stripe *stripe = stripe_lock(group, hash);
    invalidate(work, stripe, hash, entry_key(entry), effect);
    /* A lifetime that the caller chose is kept exactly, without jitter. */
    entry_set_expires(entry, ttl == TTL_OF_GROUP ? entries_expiry(stripe, work->now, ttl)
                                                 : micros_after(work->now, ttl));
    entry->has_group_ttl = ttl == TTL_OF_GROUP;
    bool stored = shard_insert(stripe->shard, hash, entry, false);
    stripe_unlock(stripe);
    entries_trim(work, group, entry_cost(entry));
    return stored;
}

void cache_delete(struct deferred_work *work, struct group *group, covey_bytes key,
                  struct effect *effect) {
    uint64_t hash = store_hash(group->store, key);
    struct stripe *stripe = stripe_lock(group, hash);
    invalidate(work, stripe, hash, key, effect);
    entries_drop(stripe, hash, key);
    stripe_unlock(stripe);
}

void cache_flush(struct deferred_work *work, struct group *group, struct effect *effect) {
    for (unsigned i = 0; i < stripe_count(group); i++) {
        struct stripe *stripe = stripe_lock_at(group, i);
        flights_detach(work, stripe, false);
        fetches_recall_all(stripe);
        versions_advance_all(stripe);
        effect->leased |= leases_exist(stripe);
        entries_add_tombstone_for_all(stripe, effect->tombstone_until);
        shard_clear(stripe->shard);
        stripe_unlock(stripe);
    }
    context_clean_up_soon(group->context, work->now);
}

void cache_recall(struct group *group, covey_bytes key) {
    uint64_t hash = store_hash(group->store, key);
    struct stripe *stripe = stripe_lock(group, hash);
    fetch_recall(stripe, hash, key);
    stripe_unlock(stripe);
}

void cache_recall_all(struct group *group) {
    for (unsigned i = 0; i < stripe_count(group); i++) {
        struct stripe *stripe = stripe_lock_at(group, i);
        fetches_recall_all(stripe);
        stripe_unlock(stripe);
    }
}

uint64_t group_last_lease(const struct group *group) {
    return leases_last(group);
}

void cache_forget_lease(struct group *group, covey_bytes key, peer_id peer, uint64_t last_lease) {
    uint64_t hash = store_hash(group->store, key);
    struct stripe *stripe = stripe_lock(group, hash);
    lease_forget(stripe, hash, key, peer, last_lease);
    stripe_unlock(stripe);
}
