/* The cache as a whole: deferred work, the alarm, and what goes over every group. */
#include "cache/cache.h"

#include "base/random.h"
#include "cache/apply_write.h"
#include "cache/claim.h"
#include "cache/client_lease.h"
#include "cache/entries.h"
#include "cache/fetch.h"
#include "cache/flight.h"
#include "cache/group_table.h"
#include "cache/read.h"
#include "cache/versions.h"
#include "cache/waiters.h"

#include <stdlib.h>

#define UPKEEP_INTERVAL (250 * MILLISECOND)

struct cache {
    struct group_table *groups;
    struct cache_context context;
    micros next_upkeep;
};

struct cache *cache_new(const struct cache_host *host, unsigned stripe_count, uint64_t seed) {
    struct cache *cache = calloc(1, sizeof *cache);
    if (!cache)
        return NULL;
    cache->context.host = *host;
    cache->context.stripe_count = stripe_count;
    cache->context.seed = random_next(&seed);
    /* Random, so that a version from another node or an earlier process matches nothing here. */
    cache->context.first_version = (random_next(&seed) >> 2) + 1;
    cache->groups = group_table_new(cache->context.seed);
    cache->context.client_leases = client_leases_new(&cache->context, random_next(&seed));
    if (cache->groups && cache->context.client_leases)
        return cache;
    cache_destroy(cache);
    return NULL;
}

struct client_leases *cache_client_leases(const struct cache *cache) {
    return cache->context.client_leases;
}

void cache_set_peers(struct cache *cache, const struct cache_peers *peers) {
    cache->context.peers = *peers;
}

void cache_destroy(struct cache *cache) {
    if (!cache)
        return;
    if (cache->groups)
        group_table_destroy(cache->groups);
    client_leases_destroy(cache->context.client_leases);
    free(cache);
}

struct group *cache_reserve_group(struct cache *cache, const char *name) {
    struct group *group = group_table_find(cache->groups, covey_text(name));
    if (group)
        return group;
    group = group_new(&cache->context, name);
    if (!group || group_table_add(cache->groups, group))
        return group;
    group_destroy(group);
    return NULL;
}

struct group *cache_group(const struct cache *cache, covey_bytes name) {
    struct group *group = group_table_find(cache->groups, name);
    return group && group->open ? group : NULL;
}

struct group *cache_any_group(const struct cache *cache, covey_bytes name) {
    return group_table_find(cache->groups, name);
}

struct group *cache_next_group(const struct cache *cache, const struct group *group) {
    struct group *next = group_table_next(cache->groups, group);
    while (next && !next->open)
        next = group_table_next(cache->groups, next);
    return next;
}

uint64_t cache_groups_digest(const struct cache *cache) {
    return ~cache->context.groups_digest;
}

void cache_make_room(struct deferred_work *work) {
    entries_trim_grown(work);
}

void work_finish(struct deferred_work *work) {
    const struct cache_peers *peers = &work->cache->context.peers;
    for (;;) {
        if (work->grown) {
            cache_make_room(work);
        } else if (work->foreign) {
            work->foreign = false;
            peers->foreign(peers->context, work);
        } else if (!list_is_empty(&work->fetches)) {
            reads_send_fetches(work);
        } else if (!list_is_empty(&work->peer_reads)) {
            peers->send_reads(peers->context, work, &work->peer_reads);
        } else if (!list_is_empty(&work->loads)) {
            flights_submit(work);
        } else if (!list_is_empty(&work->tasks)) {
            struct task *task = OWNER_OF(list_take(&work->tasks), struct task, link);
            task->run(task, work);
        } else {
            return;
        }
    }
}

void cache_loaded(struct deferred_work *work, struct list *loads) {
    flights_loaded(work, loads);
}

micros cache_alarm(const struct cache *cache) {
    micros alarm = cache->context.alarm;
    micros cleanup_at = cache->context.cleanup_at;
    return LESSER(alarm, cleanup_at);
}

void cache_wake_by(struct cache *cache, micros when) {
    context_wake_by(&cache->context, when);
}

typedef void stripe_action(struct deferred_work *work, struct stripe *stripe);

/* Closed groups too: reads may still wait in them. */
static void for_each_stripe(struct deferred_work *work, stripe_action *act) {
    for (struct group *group = NULL; (group = group_table_next(work->cache->groups, group));) {
        for (unsigned i = 0; i < stripe_count(group); i++) {
            struct stripe *stripe = stripe_lock_at(group, i);
            act(work, stripe);
            stripe_unlock(stripe);
        }
    }
}

static void tick_stripe(struct deferred_work *work, struct stripe *stripe) {
    reads_expire(work, stripe, work->now);
    claims_expire(work, stripe);
    context_lower_alarm(stripe->group->context,
                        LESSER(waiters_next_deadline(stripe), claims_next_lapse(stripe)));
}

void cache_tick(struct deferred_work *work) {
    struct cache *cache = work->cache;
    bool upkeep = work->now >= cache->next_upkeep;
    if (upkeep)
        cache->next_upkeep = work->now + UPKEEP_INTERVAL;
    bool cleans_up = upkeep || work->now >= cache->context.cleanup_at;
    /* Cleaning up takes many ticks, which should not each cost a look at every group's stripes. */
    if (upkeep || !cleans_up || work->now >= cache->context.alarm) {
        /* Set before looking at the stripes, so that a deadline added meanwhile lowers it again. */
        cache->context.alarm = cache->next_upkeep;
        for_each_stripe(work, tick_stripe);
        client_leases_tick(work, cache->context.client_leases);
    }
    if (!cleans_up)
        return;
    cache->context.cleanup_at = NEVER;
    for (struct group *group = NULL; (group = group_table_next(cache->groups, group));) {
        if (upkeep)
            group_expire(group, work->now);
        entries_clean_up(work, group, !upkeep);
    }
}

static void stop_stripe(struct deferred_work *work, struct stripe *stripe) {
    reads_expire(work, stripe, NEVER);
}

void cache_stop(struct deferred_work *work) {
    work->cache->context.stopping = true;
    for_each_stripe(work, stop_stripe);
    client_leases_stop(work, work->cache->context.client_leases);
}

static void reroute_stripe(struct deferred_work *work, struct stripe *stripe) {
    fetches_recall_all(stripe);
    versions_advance_all(stripe);
    flights_detach_unkept(work, stripe);
    claims_abandon(work, stripe, true);
    reads_resume(work, stripe);
}

void cache_reroute(struct deferred_work *work) {
    for_each_stripe(work, reroute_stripe);
}

static void detach_foreign(struct deferred_work *work, struct stripe *stripe) {
    flights_detach(work, stripe, true);
}

void cache_detach_foreign(struct deferred_work *work) {
    for_each_stripe(work, detach_foreign);
}

void cache_flush_all(struct deferred_work *work) {
    for (struct group *group = NULL; (group = cache_next_group(work->cache, group));)
        cache_discard(work, group);
}
