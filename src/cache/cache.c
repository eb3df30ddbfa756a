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
    cache->first_stamp = (random_next(&seed) >> 2) + 1;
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

void turn_begin(struct turn *turn, struct cache *cache, micros now) {
    *turn = (struct turn){.cache = cache, .now = now};
    list_init(&turn->tasks);
    list_init(&turn->fetches);
    list_init(&turn->asks);
    list_init(&turn->loads);
}

void turn_finish(struct turn *turn) {
    const struct cache_peers *peers = &turn->cache->peers;
    for (;;) {
        if (turn->foreign) {
            turn->foreign = false;
            peers->foreign(peers->context, turn);
        } else if (!list_is_empty(&turn->fetches)) {
            fetches_send(turn);
        } else if (!list_is_empty(&turn->asks)) {
            peers->ask(peers->context, turn, &turn->asks);
        } else if (!list_is_empty(&turn->loads)) {
            flights_submit(turn);
        } else if (!list_is_empty(&turn->tasks)) {
            struct task *task = OWNER_OF(list_take(&turn->tasks), struct task, link);
            task->run(task, turn);
        } else {
            return;
        }
    }
}

void cache_answered(struct turn *turn, struct ask *ask, const struct answer *answer) {
    if (ask->peek)
        flight_peeked(turn, ask, answer);
    else
        fetch_answered(turn, ask, answer);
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

typedef void stripe_action(struct turn *turn, struct stripe *stripe);

/* Closed groups too: reads may still wait in them. */
static void for_each_stripe(struct turn *turn, stripe_action *act) {
    for (struct group *group = turn->cache->groups; group; group = group->next) {
        for (unsigned i = 0; i < turn->cache->stripe_count; i++) {
            struct stripe *stripe = stripe_lock_at(group, i);
            act(turn, stripe);
            stripe_unlock(stripe);
        }
    }
}

static void tick_stripe(struct turn *turn, struct stripe *stripe) {
    reads_expire(turn, stripe, turn->now);
    lower_alarm(turn->cache, timers_next(&stripe->deadlines));
}

static void tidy_stripe(struct turn *turn, struct stripe *stripe) {
    stripe_tidy(stripe, turn->now);
    if (stripe == stripe->group->stripes)
        hot_adjust(stripe->group, policy_of(stripe));
}

void cache_tick(struct turn *turn) {
    struct cache *cache = turn->cache;
    bool upkeep = turn->now >= cache->next_upkeep;
    if (upkeep)
        cache->next_upkeep = turn->now + UPKEEP_INTERVAL;
    /* Set before looking at the stripes, so that a deadline added meanwhile lowers it again. */
    cache->alarm = cache->next_upkeep;
    for_each_stripe(turn, tick_stripe);
    if (upkeep)
        for_each_stripe(turn, tidy_stripe);
    if (!atomic_exchange(&cache->untidy, false) && !upkeep)
        return;
    for (struct group *group = cache->groups; group; group = group->next) {
        if (entries_tidy(turn, group)) {
            cache->untidy = true;
            lower_alarm(cache, turn->now);
        }
    }
}

static void stop_stripe(struct turn *turn, struct stripe *stripe) {
    reads_expire(turn, stripe, NEVER);
}

void cache_stop(struct turn *turn) {
    turn->cache->stopping = true;
    for_each_stripe(turn, stop_stripe);
}

static void reroute_stripe(struct turn *turn, struct stripe *stripe) {
    hot_recall_all(stripe);
    stamps_void(stripe);
    reads_place(turn, stripe, &stripe->held);
}

void cache_reroute(struct turn *turn) {
    for_each_stripe(turn, reroute_stripe);
}

static void detach_foreign(struct turn *turn, struct stripe *stripe) {
    flights_detach(turn, stripe, true);
}

void cache_detach_foreign(struct turn *turn) {
    for_each_stripe(turn, detach_foreign);
}
