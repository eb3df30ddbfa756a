/* One node's groups. The cache has no sockets, no threads and no clock: it reaches sources through
 * a cache_host and the cluster through cache_peers. Every call is thread-safe unless it says not.
 *
 * Locking: all that is known of a key (its entry, flight, fetch, hot copy and leases) is under the
 * lock of one stripe. The cluster may call in with its own lock held; the cache calls out with a
 * lock held only to `route`, `wake` and a read's `overtaken`. */
#ifndef COVEY_CACHE_CACHE_H
#define COVEY_CACHE_CACHE_H

#include "base/log.h"
#include "cache/answer.h"
#include "cache/counters.h"
#include "cache/load.h"
#include "cache/policy.h"
#include "cache/work.h"

struct cache;
struct group;

struct cache_host {
    /* Starts loads, and gives each back to cache_loaded later. It never blocks. Loads that it
     * leaves in the list count as finished. */
    void (*load)(void *context, struct group *group, struct list *loads);
    /* Asks for cache_tick sooner than the last one said; see cache_alarm. */
    void (*wake)(void *context);
    void *context;
    const struct log *log;
};

/* `stripe_count` is a power of two, at most 32. NULL when out of memory. */
struct cache *cache_new(const struct cache_host *host, unsigned stripe_count, uint64_t seed);

/* Fails every waiting read, and each one from now on that is not a hit. */
void cache_stop(struct deferred_work *work);

/* Every load and every ask must have come back. */
void cache_destroy(struct cache *cache);

/* Ends reads that are past their deadline and does a bounded piece of upkeep. One thread calls it,
 * whenever the time reaches cache_alarm. */
void cache_tick(struct deferred_work *work);
micros cache_alarm(const struct cache *cache);
/* Brings the alarm forward to `when`. */
void cache_wake_by(struct cache *cache, micros when);

/* Takes back answered loads, leaving the list empty. */
void cache_loaded(struct deferred_work *work, struct list *loads);

struct group_settings {
    struct policy policy;
    bool has_source;
    covey_eviction_callback *on_eviction;
    void *eviction_context;
};

/* A group lasts as long as its cache, so a pointer to one needs no lock or count; one that is
 * taken out of the config is emptied and hidden. These three are for one thread at a time. */

/* The group of that name, which is made, hidden, if there is none. NULL when out of memory. */
struct group *cache_reserve_group(struct cache *cache, const char *name);
void group_open(struct deferred_work *work, struct group *group,
                const struct group_settings *settings);
void group_close(struct deferred_work *work, struct group *group);

/* The open group of that name, or NULL. It takes no lock. */
struct group *cache_group(const struct cache *cache, covey_bytes name);
/* The open group after `group`, the first for NULL, and NULL after the last. */
struct group *cache_next_group(const struct cache *cache, const struct group *group);

const char *group_name(const struct group *group);
struct policy group_policy(struct group *group);
void group_counters(struct group *group, struct counters *counters);
void group_count(struct group *group, enum counter counter, uint64_t amount);

/* What waits in a group is bounded in bytes, for each group apart, so that one stalled source
 * crowds out no other. group_allocate gives zeroed memory for a waiting request, or NULL at the
 * bound. Only group_refuse takes a lock. */
#define GROUP_MOST_WAITING (64 * MIB)
void *group_allocate(struct group *group, size_t size);
/* The same with a bound three times as high: for a request that may not have to wait at all, and
 * for the flights and fetches of one that has been let in, which may take as much again as it. */
void *group_allocate_anyway(struct group *group, size_t size);
bool group_is_full(const struct group *group);
/* Counts `keys` gets as refused at the bound, and gives COVEY_OVERLOADED. */
covey_status group_refuse(struct group *group, size_t keys, covey_error *error);
void group_free(struct group *group, void *memory, size_t size);

/* A value that is kept for a waiting request outlives its eviction, so it is counted too. Such
 * values have a bound of their own, the size of the largest reply. group_pin is false at it. */
bool group_pin(struct group *group, size_t size);
void group_unpin(struct group *group, size_t size);

#endif
