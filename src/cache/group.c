#include "cache/group.h"

#include "base/hash.h"
#include "cache/apply_write.h"
#include "cache/budget.h"
#include "cache/claim.h"
#include "cache/client_copies.h"
#include "cache/client_lease.h"
#include "cache/client_recall.h"
#include "cache/entries.h"
#include "cache/fetch.h"
#include "cache/flight.h"
#include "cache/hot.h"
#include "cache/lease.h"
#include "cache/read.h"
#include "cache/tombstones.h"
#include "cache/unkept.h"
#include "cache/versions.h"
#include "cache/waiters.h"

#include <stdlib.h>

static bool make_parts(struct group *group, const char *name) {
    uint64_t seed = hash_bytes(covey_text(name), group->context->seed);
    group->name = strdup(name);
    group->store = store_new(stripe_count(group), seed);
    group->budget = budget_new();
    group->entries = entries_new(group, seed);
    group->versions = versions_new(group);
    group->waiters = waiters_new(group);
    group->hot = hot_new(group);
    group->leases = leases_new(group);
    group->flights = flights_new(group);
    group->fetches = fetches_new(group);
    group->claims = claims_new(group);
    group->unkept = unkept_new(group);
    group->tombstones = tombstones_new(group);
    group->copies = copies_new(group);
    group->near = near_group_new(group);
    return group->name && group->store && group->budget && group->entries && group->versions &&
           group->waiters && group->hot && group->leases && group->flights && group->fetches &&
           group->claims && group->unkept && group->tombstones && group->copies && group->near;
}

static void free_group(struct group *group) {
    free(group->near);
    free(group->copies);
    tombstones_destroy(group->tombstones, group);
    free(group->unkept);
    free(group->claims);
    free(group->fetches);
    free(group->flights);
    free(group->leases);
    hot_destroy(group->hot, group);
    free(group->waiters);
    free(group->versions);
    free(group->entries);
    free(group->budget);
    store_destroy(group->store);
    free(group->name);
    free(group);
}

struct group *group_new(struct cache_context *context, const char *name) {
    struct group *group =
        allocate_aligned(sizeof *group + context->stripe_count * sizeof(struct stripe));
    if (!group)
        return NULL;
    group->context = context;
    if (!make_parts(group, name)) {
        free_group(group);
        return NULL;
    }
    for (unsigned i = 0; i < stripe_count(group); i++)
        group->stripes[i] =
            (struct stripe){.shard = store_shard(group->store, i), .group = group, .index = i};
    return group;
}

void group_destroy(struct group *group) {
    for (unsigned i = 0; i < stripe_count(group); i++)
        claims_clear(&group->stripes[i]);
    group_expire(group, NEVER);
    copies_take_all(group);
    free_group(group);
}

void group_expire(struct group *group, micros now) {
    for (unsigned i = 0; i < stripe_count(group); i++) {
        struct stripe *stripe = stripe_lock_at(group, i);
        hot_expire(stripe, now);
        leases_expire(stripe, now);
        unkept_expire(stripe, now);
        tombstones_expire(stripe, now);
        flights_expire_backoffs(stripe, now);
        if (i == 0)
            hot_adjust(group, policy_of(stripe));
        stripe_unlock(stripe);
    }
}

static void set_open(struct group *group, bool open) {
    if (atomic_exchange(&group->open, open) != open)
        group->context->groups_digest ^= hash_bytes(covey_text(group->name), 0);
}

static void configure(struct deferred_work *work, struct group *group,
                      const struct group_settings *settings) {
    client_leases_set_group(work, group, settings->policy.near_lease);
    for (unsigned i = 0; i < stripe_count(group); i++)
        stripe_lock_at(group, i);
    group->settings = *settings;
    const struct policy *policy = &settings->policy;
    group->largest_value = entries_largest_value(policy);
    store_set_limits(group->store, &(struct store_limits){
                                       .bytes = policy->memory,
                                       .entries = policy->max_entries,
                                       .eviction = policy->eviction,
                                       .grace = policy_grace(policy),
                                   });
    for (unsigned i = 0; i < stripe_count(group); i++) {
        if (settings->has_source || !group->open)
            claims_abandon(work, &group->stripes[i], false);
        stripe_unlock(&group->stripes[i]);
    }
}

static void resume_reads(struct deferred_work *work, struct group *group) {
    for (unsigned i = 0; i < stripe_count(group); i++) {
        struct stripe *stripe = stripe_lock_at(group, i);
        reads_resume(work, stripe);
        stripe_unlock(stripe);
    }
}

/* Their copies may outlast the new lifetimes, or the record of them be too large or of no use. */
static bool is_stricter_for_clients(const struct policy *policy, const struct policy *before) {
    return policy->ttl < before->ttl || policy->negative_ttl < before->negative_ttl ||
           policy->max_value < before->max_value || policy->memory < before->memory ||
           policy->near_lease < before->near_lease;
}

void group_open(struct deferred_work *work, struct group *group,
                const struct group_settings *settings) {
    /* Writes skip a closed group, so nothing that was stored as it closed can be trusted. */
    if (!group->open)
        cache_discard(work, group);
    struct policy before = group_policy(group);
    const struct policy *policy = &settings->policy;
    configure(work, group, settings);
    hot_adjust(group, policy);
    /* A closed group's policy is all zeros, so nothing is stricter. */
    entries_apply_policy(group, &before, policy, work->now);
    if (policy->hot_lease < before.hot_lease || policy->ttl < before.ttl)
        cache_recall_all(group);
    if (is_stricter_for_clients(policy, &before))
        clients_recall(work, group, NULL, 0, NULL);
    set_open(group, true);
    resume_reads(work, group);
}

void group_close(struct deferred_work *work, struct group *group) {
    set_open(group, false);
    configure(work, group, &(struct group_settings){0});
    cache_discard(work, group);
    resume_reads(work, group);
}

void group_detach_started(struct deferred_work *work, struct group *group) {
    for (unsigned i = 0; i < stripe_count(group); i++) {
        struct stripe *stripe = stripe_lock_at(group, i);
        flights_detach_started(work, stripe);
        stripe_unlock(stripe);
    }
}

bool group_is_open(const struct group *group) {
    return group->open;
}

const char *group_name(const struct group *group) {
    return group->name;
}

struct store *group_store(struct group *group) {
    return group->store;
}

covey_value *group_new_entry(struct group *group, covey_bytes key, covey_bytes value) {
    return entry_new_in(store_arena(group->store), key, value, bytes_of(NULL, 0));
}

bool group_has_source(struct group *group) {
    struct stripe *stripe = stripe_lock_at(group, 0);
    bool has_source = group->settings.has_source;
    stripe_unlock(stripe);
    return has_source;
}

struct policy group_policy(struct group *group) {
    struct stripe *stripe = stripe_lock_at(group, 0);
    struct policy policy = *policy_of(stripe);
    stripe_unlock(stripe);
    return policy;
}

void group_counters(struct group *group, struct counters *counters) {
    *counters = (struct counters){0};
    for (int counter = 0; counter < COUNTER_COUNT; counter++)
        counters->values[counter] = group->counts[counter];
    for (unsigned i = 0; i < stripe_count(group); i++) {
        struct stripe *stripe = stripe_lock_at(group, i);
        counters_add(counters, &stripe->counters);
        counters->values[COUNTER_MEMORY] = policy_of(stripe)->memory;
        stripe_unlock(stripe);
    }
    uint64_t read_hits = store_read_hits(group->store);
    counters->values[COUNTER_GETS] += read_hits;
    counters->values[COUNTER_HITS] += read_hits;
    counters->values[COUNTER_ENTRIES] = store_entries(group->store);
    counters->values[COUNTER_BYTES] = store_bytes(group->store);
    counters->values[COUNTER_WAITING_BYTES] = group_waiting_bytes(group);
    hot_report(group, counters);
    copies_report(group, counters);
}

void group_count(struct group *group, enum counter counter, uint64_t amount) {
    atomic_fetch_add_explicit(&group->counts[counter], amount, memory_order_relaxed);
}
