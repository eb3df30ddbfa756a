#include "cache/entries.h"

#include "base/hash.h"
#include "base/random.h"
#include "cache/load.h"
#include "cache/tombstones.h"

#include <stdlib.h>

/* Writes that follow do the store's upkeep too, and as a rule leave the timer nothing. */
#define CLEAN_UP_DELAY (10 * MILLISECOND)

struct entries {
    STRIPE_ALIGNED uint64_t random; /* for jitter */
};

static struct entries *entries_of(const struct stripe *stripe) {
    return &stripe->group->entries[stripe->index];
}

struct entries *entries_new(const struct group *group, uint64_t seed) {
    struct entries *entries = allocate_aligned(stripe_count(group) * sizeof *entries);
    for (unsigned i = 0; entries && i < stripe_count(group); i++)
        entries[i].random = hash_bytes(bytes_of(&i, sizeof i), seed);
    return entries;
}

struct eviction_event {
    struct task task;
    covey_value *entry;
    covey_eviction_cause cause;
    covey_eviction_callback *callback;
    void *context;
};

static void tell_of_eviction(struct task *task, struct deferred_work *work) {
    (void)work;
    struct eviction_event *event = OWNER_OF(task, struct eviction_event, task);
    event->callback(event->context, entry_key(event->entry), entry_value(event->entry),
                    event->cause);
    covey_value_release(event->entry);
    free(event);
}

/* For an entry that is about to be removed. */
static void note_removal(struct deferred_work *work, struct stripe *stripe,
                         const struct stored *entry, covey_eviction_cause cause) {
    const struct group_settings *settings = &stripe->group->settings;
    count(stripe, cause == COVEY_EXPIRED ? COUNTER_EXPIRATIONS : COUNTER_EVICTIONS);
    if (!settings->on_eviction || entry->absent)
        return;
    covey_value *shared = stored_share(entry);
    struct eviction_event *event = shared ? malloc(sizeof *event) : NULL;
    if (!event) {
        covey_value_release(shared);
        return;
    }
    *event = (struct eviction_event){{.run = tell_of_eviction},
                                     shared,
                                     cause,
                                     settings->on_eviction,
                                     settings->eviction_context};
    work_defer(work, &event->task);
}

struct removal {
    struct deferred_work *work;
    struct group *group;
};

static void see_removal(void *context, unsigned shard, const struct stored *entry,
                        covey_eviction_cause cause) {
    const struct removal *removal = context;
    note_removal(removal->work, &removal->group->stripes[shard], entry, cause);
}

void entries_clean_up_by(struct group *group, micros when) {
    struct cache_context *context = group->context;
    if (!group->cleanup_due)
        group->cleanup_due = true;
    if (lower_time(&context->cleanup_at, when))
        context->host.wake(context->host.context);
}

void entries_trim(struct deferred_work *work, struct group *group, size_t added) {
    struct removal removal = {work, group};
    if (store_trim(group->store, added, &(struct store_sink){see_removal, &removal}))
        entries_clean_up_by(group, work->now + CLEAN_UP_DELAY);
}

void entries_trim_grown(struct deferred_work *work) {
    if (work->grown)
        entries_trim(work, work->grown, work->added);
    work->grown = NULL;
    work->added = 0;
}

void entries_trim_later(struct deferred_work *work, struct group *group, size_t added) {
    if (work->grown != group)
        entries_trim_grown(work);
    work->grown = group;
    work->added += added;
}

void entries_clean_up(struct deferred_work *work, struct group *group, bool only_if_due) {
    struct removal removal = {work, group};
    if (only_if_due && !group->cleanup_due)
        return;
    group->cleanup_due = false;
    if (store_sweep(group->store, work->now, &(struct store_sink){see_removal, &removal})) {
        group->cleanup_due = true;
        lower_time(&group->context->cleanup_at, work->now);
    }
}

struct stored *entries_find(struct deferred_work *work, struct stripe *stripe, uint64_t hash,
                            covey_bytes key) {
    struct stored *entry = shard_find(stripe->shard, hash, key);
    if (!entry || work->now < shard_entry_removable_at(stripe->shard, entry))
        return entry;
    note_removal(work, stripe, entry, COVEY_EXPIRED);
    shard_remove(stripe->shard, hash, key);
    return NULL;
}

bool entries_fallback(struct deferred_work *work, struct stripe *stripe, uint64_t hash,
                      covey_bytes key, struct answer *answer) {
    struct stored *entry = entries_find(work, stripe, hash, key);
    if (!entry_is_within(entry, policy_of(stripe)->stale_if_error, work->now))
        return false;
    entries_answer(entry, work->now, answer);
    return true;
}

micros entries_expiry(struct stripe *stripe, micros now, micros ttl) {
    const struct policy *policy = policy_of(stripe);
    if (ttl == TTL_OF_GROUP)
        ttl = policy->ttl;
    if (ttl >= NEVER)
        return NEVER;
    double cut = (double)ttl * policy->ttl_jitter * random_fraction(&entries_of(stripe)->random);
    return micros_after(now, ttl - (micros)cut);
}

/* A lifetime that the caller chose is kept exactly, without jitter. */
void entries_set_lifetime(struct stripe *stripe, covey_value *entry, micros now, micros ttl) {
    bool is_groups = ttl == TTL_OF_GROUP;
    entry->lifetime =
        (struct lifetime){is_groups ? entries_expiry(stripe, now, ttl) : micros_after(now, ttl),
                          .has_group_ttl = is_groups};
}

bool entries_can_keep(const struct policy *policy, size_t key_size, size_t value_size) {
    return value_size <= policy->memory / 4 && key_size <= policy->memory / 4;
}

size_t entries_largest_value(const struct policy *policy) {
    return LESSER(policy->max_value, policy->memory / 4);
}

/* When an entry that was stored under other settings expires under these. Nobody knows its age, so
 * it gets from half to all of a new lifetime: entries that ended together would be a stampede. */
static micros limit_expiry(const struct policy *policy, struct lifetime lifetime, micros now,
                           uint64_t *random) {
    micros ttl = lifetime.absent          ? policy->negative_ttl
                 : lifetime.has_group_ttl ? policy->ttl
                                          : NEVER;
    return lifetime.expires > micros_after(now, ttl)
               ? now + ttl - (micros)((double)ttl * random_fraction(random) / 2)
               : lifetime.expires;
}

static bool allows_sizes(const struct policy *policy, size_t key_size, size_t value_size) {
    return value_size <= policy->max_value && entries_can_keep(policy, key_size, value_size);
}

bool entries_allow(const struct policy *policy, const covey_value *entry) {
    return allows_sizes(policy, entry->key_size, entry->value_size);
}

struct revision {
    const struct policy *policy;
    micros now;
    uint64_t random;
};

static bool revise(void *context, struct stored *entry) {
    struct revision *revision = context;
    stored_set_expires(entry, limit_expiry(revision->policy, stored_lifetime(entry), revision->now,
                                           &revision->random));
    return allows_sizes(revision->policy, stored_key(entry).size, stored_value(entry).size);
}

void entries_apply_policy(struct group *group, const struct policy *before,
                          const struct policy *policy, micros now) {
    if (policy->ttl < before->ttl || policy->negative_ttl < before->negative_ttl ||
        policy->max_value < before->max_value)
        store_revise(group->store, revise, &(struct revision){policy, now, group->context->seed});
}

bool entries_take_over(struct deferred_work *work, struct stripe *stripe, uint64_t hash,
                       covey_value *entry, bool warm, const struct giver *giver) {
    covey_bytes key = entry_key(entry);
    entry->lifetime.expires =
        limit_expiry(policy_of(stripe), entry->lifetime, work->now, &entries_of(stripe)->random);
    bool taken = work->now < shard_removable_at(stripe->shard, entry->lifetime, false) &&
                 !shard_find(stripe->shard, hash, key) &&
                 !tombstone_blocks(stripe, hash, giver, work->now) &&
                 entries_allow(policy_of(stripe), entry) &&
                 (warm || store_has_room(stripe->group->store, entry)) &&
                 shard_insert(stripe->shard, hash, entry, !warm);
    stripe->counters.values[COUNTER_HANDED_IN] += taken;
    return taken;
}
