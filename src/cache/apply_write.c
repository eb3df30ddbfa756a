/* The write path on one node: every way in which an old value could still be served is closed under
 * the key's lock. */
#include "cache/apply_write.h"

#include "cache/claim.h"
#include "cache/client_recall.h"
#include "cache/entries.h"
#include "cache/fetch.h"
#include "cache/flight.h"
#include "cache/lease.h"
#include "cache/load.h"
#include "cache/tombstones.h"
#include "cache/versions.h"

#include <inttypes.h>

/* Replaces the key's value, or with a NULL entry removes it. False when out of memory. */
static bool replace(struct deferred_work *work, struct stripe *stripe, uint64_t hash,
                    covey_bytes key, covey_value *entry, struct effect *effect) {
    flight_detach(work, stripe, hash, key);
    fetch_recall(stripe, hash, key);
    version_advance(stripe, hash);
    lease_holders(stripe, hash, key, work->now, effect);
    if (effect->tombstone_until)
        tombstone_add(stripe, hash, effect);
    bool stored = entry && shard_insert(stripe->shard, hash, entry, false);
    if (!stored)
        shard_remove(stripe->shard, hash, key);
    claim_void(work, stripe, hash, key);
    return stored || !entry;
}

covey_status group_check_value(struct group *group, covey_bytes key, size_t value_size,
                               covey_error *error) {
    if (GREATER(key.size, value_size) <= group->largest_value)
        return COVEY_OK;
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
    entries_set_lifetime(stripe, entry, work->now, ttl);
    bool stored = replace(work, stripe, hash, entry_key(entry), entry, effect);
    stripe_unlock(stripe);
    entries_trim_later(work, group, entry_cost(entry));
    return stored;
}

void cache_delete(struct deferred_work *work, struct group *group, covey_bytes key,
                  struct effect *effect) {
    uint64_t hash = store_hash(group->store, key);
    struct stripe *stripe = stripe_lock(group, hash);
    replace(work, stripe, hash, key, NULL, effect);
    stripe_unlock(stripe);
}

/* The previous owner's value, if it is still good; or else a not-found. */
static struct answer offer_of(const struct deferred_work *work, struct stripe *stripe,
                              uint64_t hash, const struct swap *swap) {
    bool takes_offer = swap->offer.entry && work->now < swap->offer.expires &&
                       !(swap->offer_is_unsure && tombstone_blocks(stripe, hash, NULL, work->now));
    return takes_offer ? answer_share(&swap->offer) : (struct answer){.status = COVEY_NOT_FOUND};
}

static bool has_value(const struct answer *answer, const covey_value *expected) {
    return answer->entry && expected
               ? bytes_equal(entry_value(answer->entry), entry_value(expected))
               : answer->entry == expected;
}

enum swap_result cache_swap(struct deferred_work *work, struct group *group,
                            const struct swap *swap, covey_value **held, struct effect *effect) {
    uint64_t hash = store_hash(group->store, swap->key);
    struct stripe *stripe = stripe_lock(group, hash);
    const struct stored *entry = shard_find(stripe->shard, hash, swap->key);
    struct answer old;
    if (entry_is_within(entry, 0, work->now))
        entries_answer(entry, work->now, &old);
    else
        old = offer_of(work, stripe, hash, swap);
    enum swap_result result = SWAP_DONE;
    if (group->settings.has_source) {
        result = SWAP_HAS_SOURCE;
    } else if (answer_failed(&old)) {
        result = SWAP_NOT_COMPARED;
    } else if (!has_value(&old, swap->expected)) {
        count(stripe, COUNTER_SWAP_CONFLICTS);
        result = SWAP_DIFFERS;
    } else if (!old.entry && !swap->entry) {
        result = SWAP_STAYS_ABSENT;
    } else {
        if (swap->entry && old.entry && swap->ttl == TTL_OF_GROUP)
            swap->entry->lifetime = answer_lifetime(&old);
        else if (swap->entry)
            entries_set_lifetime(stripe, swap->entry, work->now, swap->ttl);
        if (!replace(work, stripe, hash, swap->key, swap->entry, effect))
            result = SWAP_NO_MEMORY;
    }
    stripe_unlock(stripe);
    *held = entry_retain(result == SWAP_DIFFERS ? old.entry : NULL);
    answer_release(&old);
    if (result == SWAP_DONE && swap->entry)
        entries_trim_later(work, group, entry_cost(swap->entry));
    return result;
}

bool cache_swap_conflicts(const struct deferred_work *work, struct group *group, covey_bytes key,
                          const covey_value *expected, covey_value **held) {
    uint64_t hash = store_hash(group->store, key);
    struct stripe *stripe = stripe_lock(group, hash);
    const struct stored *entry = shard_find(stripe->shard, hash, key);
    bool differs = entry_is_within(entry, 0, work->now) && !stored_has_value(entry, expected);
    *held = differs ? stored_share(entry) : NULL;
    stripe->counters.values[COUNTER_SWAP_CONFLICTS] += *held != NULL;
    stripe_unlock(stripe);
    return *held != NULL;
}

uint64_t cache_version(struct group *group, covey_bytes key) {
    uint64_t hash = store_hash(group->store, key);
    struct stripe *stripe = stripe_lock(group, hash);
    uint64_t version = version_of(stripe, hash);
    stripe_unlock(stripe);
    return version;
}

void cache_flush(struct deferred_work *work, struct group *group, struct effect *effect) {
    for (unsigned i = 0; i < stripe_count(group); i++) {
        struct stripe *stripe = stripe_lock_at(group, i);
        flights_detach(work, stripe, false);
        fetches_recall_all(stripe);
        versions_advance_all(stripe);
        effect->leased |= leases_exist(stripe);
        tombstones_add_for_all(stripe, effect);
        shard_clear(stripe->shard);
        claims_void(work, stripe);
        stripe_unlock(stripe);
    }
    entries_clean_up_by(group, work->now);
}

void cache_discard(struct deferred_work *work, struct group *group) {
    cache_flush(work, group, &(struct effect){0});
    clients_recall(work, group, NULL, 0, NULL);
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
