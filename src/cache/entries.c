/* A group's use of its store: lifetimes, and telling the embedding program what has gone. */
#include "cache/group.h"

#include "base/random.h"

#include <stdlib.h>

struct farewell {
    struct task task;
    covey_value *entry;
    covey_eviction_cause cause;
    covey_eviction_callback *callback;
    void *context;
};

static void say_farewell(struct task *task, struct turn *turn) {
    (void)turn;
    struct farewell *farewell = OWNER_OF(task, struct farewell, task);
    farewell->callback(farewell->context, entry_key(farewell->entry), entry_value(farewell->entry),
                       farewell->cause);
    covey_value_release(farewell->entry);
    free(farewell);
}

/* Takes the reference to an entry that has been removed. */
static void let_go(struct turn *turn, struct stripe *stripe, covey_value *entry,
                   covey_eviction_cause cause) {
    const struct group_settings *settings = &stripe->group->settings;
    count(stripe, cause == COVEY_EXPIRED ? COUNTER_EXPIRATIONS : COUNTER_EVICTIONS);
    struct farewell *farewell =
        settings->on_eviction && !entry->absent ? malloc(sizeof *farewell) : NULL;
    if (!farewell) {
        covey_value_release(entry);
        return;
    }
    *farewell = (struct farewell){
        {.run = say_farewell}, entry, cause, settings->on_eviction, settings->eviction_context};
    turn_defer(turn, &farewell->task);
}

struct removal {
    struct turn *turn;
    struct group *group;
};

static void take_removed(void *context, covey_value *entry, covey_eviction_cause cause) {
    const struct removal *removal = context;
    struct group *group = removal->group;
    struct stripe *stripe = stripe_lock(group, store_hash(group->store, entry_key(entry)));
    let_go(removal->turn, stripe, entry, cause);
    stripe_unlock(stripe);
}

void entries_trim(struct turn *turn, struct group *group, size_t added) {
    struct removal removal = {turn, group};
    store_trim(group->store, added, &(struct store_sink){take_removed, &removal});
}

bool entries_tidy(struct turn *turn, struct group *group) {
    struct removal removal = {turn, group};
    return store_tidy(group->store, turn->now, &(struct store_sink){take_removed, &removal});
}

covey_value *entries_find(struct turn *turn, struct stripe *stripe, uint64_t hash,
                          covey_bytes key) {
    covey_value *entry = shard_find(stripe->shard, hash, key);
    if (!entry || turn->now < shard_entry_ends(stripe->shard, entry))
        return entry;
    shard_remove(stripe->shard, hash, entry);
    let_go(turn, stripe, entry, COVEY_EXPIRED);
    return NULL;
}

struct answer entries_answer(covey_value *entry, micros now) {
    return (struct answer){
        .status = entry->absent ? COVEY_NOT_FOUND : COVEY_OK,
        .entry = entry->absent ? NULL : entry_retain(entry),
        .expires = entry_expires(entry),
        .stale = now >= entry_expires(entry),
    };
}

micros entries_expiry(struct stripe *stripe, micros now, micros ttl) {
    const struct policy *policy = policy_of(stripe);
    if (ttl == TTL_OF_GROUP)
        ttl = policy->ttl;
    if (ttl >= NEVER)
        return NEVER;
    double cut = (double)ttl * policy->ttl_jitter * random_fraction(&stripe->random);
    return micros_after(now, ttl - (micros)cut);
}

bool entries_can_keep(const struct policy *policy, size_t key_size, size_t value_size) {
    return value_size <= policy->memory / 4 && key_size <= policy->memory / 4;
}

void entries_drop(struct stripe *stripe, uint64_t hash, covey_bytes key) {
    covey_value *entry = shard_find(stripe->shard, hash, key);
    if (entry) {
        shard_remove(stripe->shard, hash, entry);
        covey_value_release(entry);
    }
}

bool cache_peek(const struct turn *turn, struct group *group, covey_bytes key,
                struct answer *answer) {
    uint64_t hash = store_hash(group->store, key);
    struct stripe *stripe = stripe_lock(group, hash);
    covey_value *entry = shard_find(stripe->shard, hash, key);
    bool fresh = entry && turn->now < entry_expires(entry);
    if (fresh)
        *answer = entries_answer(entry, turn->now);
    stripe_unlock(stripe);
    return fresh;
}

bool entries_take_over(struct turn *turn, struct stripe *stripe, uint64_t hash, covey_value *entry,
                       bool warm) {
    covey_bytes key = entry_key(entry);
    bool taken = turn->now < entry_expires(entry) && !shard_find(stripe->shard, hash, key) &&
                 !marks_have(&stripe->barred, hash, turn->now) &&
                 entries_can_keep(policy_of(stripe), key.size, entry->value_size) &&
                 (warm || store_has_room(stripe->group->store, entry)) &&
                 shard_insert(stripe->shard, hash, entry, !warm);
    stripe->counters.values[COUNTER_HANDED_IN] += taken;
    return taken;
}

void cache_accept(struct turn *turn, struct group *group, covey_value *entry, bool warm) {
    uint64_t hash = store_hash(group->store, entry_key(entry));
    struct stripe *stripe = stripe_lock(group, hash);
    bool taken = entries_take_over(turn, stripe, hash, entry, warm);
    stripe_unlock(stripe);
    if (taken)
        entries_trim(turn, group, entry_cost(entry));
}
