/* Making, finding and configuring groups. The list of groups only ever grows at its end, so it is
 * read without a lock. */
#include "cache/group.h"

#include "base/bounds.h"
#include "base/hash.h"

#include <stdlib.h>

static struct group *group_new(struct cache *cache, const char *name) {
    size_t size = sizeof(struct group) + cache->stripe_count * sizeof(struct stripe);
    struct group *group = aligned_alloc(alignof(struct group), size);
    if (!group)
        return NULL;
    memset(group, 0, size);
    uint64_t seed = hash_bytes(covey_text(name), cache->seed);
    group->cache = cache;
    group->name = strdup(name);
    group->name_size = strlen(name);
    group->store = store_new(cache->stripe_count, seed);
    if (!group->name || !group->store) {
        store_destroy(group->store);
        free(group->name);
        free(group);
        return NULL;
    }
    for (unsigned i = 0; i < cache->stripe_count; i++) {
        struct stripe *stripe = &group->stripes[i];
        stripe->shard = store_shard(group->store, i);
        stripe->group = group;
        stripe->random = hash_bytes(bytes_of(&i, sizeof i), seed);
        list_init(&stripe->flight_list);
        list_init(&stripe->held);
        ttl_map_init(&stripe->copies);
        ttl_map_init(&stripe->leases);
        ttl_map_init(&stripe->tombstones.map);
        ttl_map_init(&stripe->backoff.map);
    }
    return group;
}

void group_destroy(struct group *group) {
    for (unsigned i = 0; i < group->cache->stripe_count; i++)
        stripe_tidy(&group->stripes[i], NEVER);
    store_destroy(group->store);
    free(group->name);
    free(group);
}

void stripe_tidy(struct stripe *stripe, micros now) {
    hot_tidy(stripe, now);
    leases_tidy(stripe, now);
    ttl_set_expire(&stripe->tombstones, now);
    ttl_set_expire(&stripe->backoff, now);
}

struct group *cache_reserve_group(struct cache *cache, const char *name) {
    _Atomic(struct group *) *at = &cache->groups;
    while (*at && strcmp((*at)->name, name) != 0)
        at = &(*at)->next;
    if (!*at)
        *at = group_new(cache, name);
    return *at;
}

static void configure(struct group *group, const struct group_settings *settings) {
    unsigned stripe_count = group->cache->stripe_count;
    for (unsigned i = 0; i < stripe_count; i++)
        stripe_lock_at(group, i);
    group->settings = *settings;
    struct policy *policy = &group->settings.policy;
    if (!settings->has_source) /* nothing would ever replace a stale value */
        policy->stale_while_revalidate = policy->stale_if_error = 0;
    store_set_limits(group->store,
                     &(struct store_limits){
                         .bytes = policy->memory,
                         .entries = policy->max_entries,
                         .eviction = policy->eviction,
                         .grace = GREATER(policy->stale_while_revalidate, policy->stale_if_error),
                     });
    for (unsigned i = 0; i < stripe_count; i++)
        stripe_unlock(&group->stripes[i]);
}

void group_open(struct deferred_work *work, struct group *group,
                const struct group_settings *settings) {
    /* Writes pass a closed group by, so nothing that slipped in as it closed can be trusted. */
    if (!group->open)
        cache_flush(work, group, &(struct effect){0});
    configure(group, settings);
    hot_adjust(group, &settings->policy);
    group->open = true;
}

void group_close(struct deferred_work *work, struct group *group) {
    group->open = false;
    configure(group, &(struct group_settings){0});
    cache_flush(work, group, &(struct effect){0});
    for (unsigned i = 0; i < group->cache->stripe_count; i++) {
        struct stripe *stripe = stripe_lock_at(group, i);
        reads_place(work, stripe, &stripe->held);
        stripe_unlock(stripe);
    }
}

struct group *cache_next_group(const struct cache *cache, const struct group *group) {
    struct group *next = group ? group->next : cache->groups;
    while (next && !next->open)
        next = next->next;
    return next;
}

struct group *cache_group(const struct cache *cache, covey_bytes name) {
    struct group *group = cache->groups;
    while (group && !bytes_equal(name, bytes_of(group->name, group->name_size)))
        group = group->next;
    return group && group->open ? group : NULL;
}

const char *group_name(const struct group *group) {
    return group->name;
}

struct store *group_store(struct group *group) {
    return group->store;
}

struct policy group_policy(struct group *group) {
    struct stripe *stripe = stripe_lock_at(group, 0);
    struct policy policy = *policy_of(stripe);
    stripe_unlock(stripe);
    return policy;
}

void group_counters(struct group *group, struct counters *counters) {
    *counters = (struct counters){0};
    for (unsigned i = 0; i < group->cache->stripe_count; i++) {
        struct stripe *stripe = stripe_lock_at(group, i);
        counters_add(counters, &stripe->counters);
        counters->values[COUNTER_MEMORY] = policy_of(stripe)->memory;
        stripe_unlock(stripe);
    }
    counters->values[COUNTER_ENTRIES] = store_entries(group->store);
    counters->values[COUNTER_BYTES] = store_bytes(group->store);
    counters->values[COUNTER_HOT_ENTRIES] = group->hot_entries;
    counters->values[COUNTER_HOT_BYTES] = group->hot_bytes;
    counters->values[COUNTER_WAITING_BYTES] = group->waiting_bytes + group->pinned_bytes;
}

void group_count(struct group *group, enum counter counter, uint64_t amount) {
    struct stripe *stripe = stripe_lock_at(group, 0);
    stripe->counters.values[counter] += amount;
    stripe_unlock(stripe);
}

/* Whatever finds room is let in whole, so no one request is too large to be admitted. */
static void *allocate(struct group *group, size_t size, size_t bound) {
    if (atomic_load_explicit(&group->waiting_bytes, memory_order_relaxed) >= bound)
        return NULL;
    void *memory = calloc(1, size);
    if (memory)
        atomic_fetch_add_explicit(&group->waiting_bytes, size, memory_order_relaxed);
    return memory;
}

void *group_allocate(struct group *group, size_t size) {
    return allocate(group, size, GROUP_MOST_WAITING);
}

void *group_allocate_anyway(struct group *group, size_t size) {
    return allocate(group, size, 3 * GROUP_MOST_WAITING);
}

bool group_is_full(const struct group *group) {
    return atomic_load_explicit(&group->waiting_bytes, memory_order_relaxed) >= GROUP_MOST_WAITING;
}

covey_status group_refuse(struct group *group, size_t keys, covey_error *error) {
    group_count(group, COUNTER_GETS, keys);
    group_count(group, COUNTER_OVERLOADS, keys);
    return FAIL(error, COVEY_OVERLOADED, TOO_MANY_WAITING, group->name);
}

void group_free(struct group *group, void *memory, size_t size) {
    atomic_fetch_sub_explicit(&group->waiting_bytes, size, memory_order_relaxed);
    free(memory);
}

bool group_pin(struct group *group, size_t size) {
    if (size > 0 && group->pinned_bytes >= LIMIT_REPLY)
        return false;
    group->pinned_bytes += size;
    return true;
}

void group_unpin(struct group *group, size_t size) {
    group->pinned_bytes -= size;
}
