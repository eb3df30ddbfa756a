/* The cache as a whole: turns, the alarm, and what goes over every group. */
#include "cache/group.h"

#include "base/random.h"

#include <stdlib.h>

#define UPKEEP_INTERVAL (250 * MILLISECOND)

struct cache *cache_new(const struct cache_host *host, unsigned stripe_count, uint64_t seed) {
    struct cache *cache = calloc(1, sizeof *cache);
    if (!cache)
        return NULL;
    cache->host = *host;
    cache->stripe_count = stripe_count;
    cache->seed = random_next(&seed);
    /* Random, so that a stamp from another node or an earlier process matches nothing here. */
    cache->first_version = (random_next(&seed) >> 2) + 1;
    return cache;
}

void cache_set_peers(struct cache *cache, const struct cache_peers *peers) {
    cache->peers = *peers;
}

void cache_destroy(struct cache *cache) {
    for (struct group *group = cache ? cache->groups : NULL, *next; group; group = next) {
        next = group->next;
        group_destroy(group);
    }
    free(cache);
}

void work_begin(struct deferred_work *work, struct cache *cache, micros now) {
    *work = (struct deferred_work){.cache = cache, .now = now};
    list_init(&work->tasks);
    list_init(&work->fetches);
    list_init(&work->peer_reads);
    list_init(&work->loads);
}

void work_finish(struct deferred_work *work) {
    const struct cache_peers *peers = &work->cache->peers;
    for (;;) {
        if (work->foreign) {
            work->foreign = false;
            peers->foreign(peers->context, work);
        } else if (!list_is_empty(&work->fetches)) {
            fetches_send(work);
        } else if (!list_is_empty(&work->peer_reads)) {
            peers->peer_read(peers->context, work, &work->peer_reads);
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

void cache_answered(struct deferred_work *work, struct peer_read *peer_read,
                    const struct answer *answer) {
    if (peer_read->peek)
        flight_peeked(work, peer_read, answer);
    else
        fetch_answered(work, peer_read, answer);
}

micros cache_alarm(const struct cache *cache) {
    return cache->alarm;
}

/* True if the alarm was later. */
static bool lower_alarm(struct cache *cache, micros when) {
    micros alarm = cache->alarm;
    while (when < alarm) {
        if (atomic_compare_exchange_weak(&cache->alarm, &alarm, when))
            return true;
    }
    return false;
}

void cache_wake_by(struct cache *cache, micros when) {
    if (lower_alarm(cache, when))
        cache->host.wake(cache->host.context);
}

typedef void stripe_action(struct deferred_work *work, struct stripe *stripe);

/* Closed groups too: reads may still wait in them. */
static void for_each_stripe(struct deferred_work *work, stripe_action *act) {
    for (struct group *group = work->cache->groups; group; group = group->next) {
        for (unsigned i = 0; i < work->cache->stripe_count; i++) {
            struct stripe *stripe = stripe_lock_at(group, i);
            act(work, stripe);
            stripe_unlock(stripe);
        }
    }
}

static void tick_stripe(struct deferred_work *work, struct stripe *stripe) {
    reads_expire(work, stripe, work->now);
    lower_alarm(work->cache, timers_next(&stripe->deadlines));
}

static void tidy_stripe(struct deferred_work *work, struct stripe *stripe) {
    stripe_tidy(stripe, work->now);
    if (stripe == stripe->group->stripes)
        hot_adjust(stripe->group, policy_of(stripe));
}

void cache_tick(struct deferred_work *work) {
    struct cache *cache = work->cache;
    bool upkeep = work->now >= cache->next_upkeep;
    if (upkeep)
        cache->next_upkeep = work->now + UPKEEP_INTERVAL;
    /* Set before looking at the stripes, so that a deadline added meanwhile lowers it again. */
    cache->alarm = cache->next_upkeep;
    for_each_stripe(work, tick_stripe);
    if (upkeep)
        for_each_stripe(work, tidy_stripe);
    if (!atomic_exchange(&cache->untidy, false) && !upkeep)
        return;
    for (struct group *group = cache->groups; group; group = group->next) {
        if (entries_tidy(work, group)) {
            cache->untidy = true;
            lower_alarm(cache, work->now);
        }
    }
}

static void stop_stripe(struct deferred_work *work, struct stripe *stripe) {
    reads_expire(work, stripe, NEVER);
}

void cache_stop(struct deferred_work *work) {
    work->cache->stopping = true;
    for_each_stripe(work, stop_stripe);
}

static void reroute_stripe(struct deferred_work *work, struct stripe *stripe) {
    hot_recall_all(stripe);
    versions_void(stripe);
    reads_place(work, stripe, &stripe->held);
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
