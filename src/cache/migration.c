#include "cache/migration.h"

#include "cache/entries.h"

bool cache_peek(const struct deferred_work *work, struct group *group, covey_bytes key,
                struct answer *answer) {
    uint64_t hash = store_hash(group->store, key);
    struct stripe *stripe = stripe_lock(group, hash);
    struct stored *entry = shard_find(stripe->shard, hash, key);
    bool found = entry && lifetime_covers(stored_lifetime(entry), policy_grace(policy_of(stripe)),
                                          work->now);
    if (found)
        entries_answer(entry, work->now, answer);
    stripe_unlock(stripe);
    return found;
}

void cache_accept(struct deferred_work *work, struct group *group, covey_value *entry, bool warm,
                  const struct giver *giver) {
    uint64_t hash = store_hash(group->store, entry_key(entry));
    struct stripe *stripe = stripe_lock(group, hash);
    bool taken = entries_take_over(work, stripe, hash, entry, warm, giver);
    stripe_unlock(stripe);
    if (taken)
        entries_trim_later(work, group, entry_cost(entry));
}
