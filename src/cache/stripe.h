/* A group and its stripes. Private to src/cache.
 *
 * A stripe is one shard of the group's store, and all else that is known of that shard's keys,
 * under the shard's lock. In this folder, a function that takes a stripe needs its lock. */
#ifndef COVEY_CACHE_STRIPE_H
#define COVEY_CACHE_STRIPE_H

#include "cache/context.h"
#include "cache/counters.h"
#include "cache/policy.h"
#include "store/store.h"

#include <stdalign.h>
#include <stdlib.h>

/* Keeps what different stripes write on different cache lines. */
#define STRIPE_ALIGNED alignas(64)

struct stripe {
    /* group.c sets these three. */
    STRIPE_ALIGNED struct shard *shard;
    struct group *group;
    unsigned index;
    struct counters counters; /* any file may add to them */
};

/* Only group.c writes these fields. */
struct group {
    struct cache_context *context;
    char *name;
    atomic_bool open;
    atomic_bool cleanup_due; /* entries.c */
    struct store *store;
    struct group_settings settings; /* changed under every stripe's lock, read under any */
    atomic_size_t largest_value;    /* that the settings allow */
    /* Added to the stripes' counters. They need no lock. */
    STRIPE_ALIGNED atomic_uint_least64_t counts[COUNTER_COUNT];

    /* Each is defined in one file, and holds that file's state for every stripe. */
    STRIPE_ALIGNED struct budget *budget; /* budget.c */
    struct entries *entries;              /* entries.c */
    struct versions *versions;            /* versions.c */
    struct waiters *waiters;              /* waiters.c */
    struct hot_copies *hot;               /* hot.c */
    struct leases *leases;                /* lease.c */
    struct flights *flights;              /* flight.c */
    struct fetches *fetches;              /* fetch.c */
    struct claims *claims;                /* claim.c */
    struct unkept *unkept;                /* unkept.c */
    struct tombstones *tombstones;        /* tombstones.c */
    struct client_copies *copies;         /* client_copies.c */
    struct near_group *near;              /* client_state.h; it is not for any one stripe */

    struct stripe stripes[];
};

/* Zeroed memory, to free(), for a struct that is STRIPE_ALIGNED. NULL when out of memory. */
static inline void *allocate_aligned(size_t size) {
    void *memory = aligned_alloc(alignof(struct stripe), size);
    return memory ? memset(memory, 0, size) : NULL;
}

static inline unsigned stripe_count(const struct group *group) {
    return group->context->stripe_count;
}

static inline struct stripe *stripe_lock_at(struct group *group, unsigned index) {
    shard_lock(group->stripes[index].shard);
    return &group->stripes[index];
}

static inline struct stripe *stripe_lock(struct group *group, uint64_t hash) {
    return stripe_lock_at(group, store_shard_index(group->store, hash));
}

static inline void stripe_unlock(struct stripe *stripe) {
    shard_unlock(stripe->shard);
}

static inline const struct policy *policy_of(const struct stripe *stripe) {
    return &stripe->group->settings.policy;
}

static inline void count(struct stripe *stripe, enum counter counter) {
    stripe->counters.values[counter]++;
}

static inline struct route route_of(const struct stripe *stripe, covey_bytes key, bool from_peer) {
    const struct cache_peers *peers = &stripe->group->context->peers;
    return peers->route(peers->context, key, from_peer);
}

#endif
