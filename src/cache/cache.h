/* One node's groups. The cache has no sockets, no threads and no clock: it reaches sources through
 * a cache_host and the cluster through cache_peers. Every call is thread-safe unless it says not.
 *
 * Locking: all that is known of a key (its entry, flight, claim, fetch, hot copy and leases) is
 * under the lock of one stripe. The cluster may call in with its own lock held; the cache calls out
 * with a lock held only to `route`, `owner`, `wake` and a read's `overtaken`. */
#ifndef COVEY_CACHE_CACHE_H
#define COVEY_CACHE_CACHE_H

#include "cache/answer.h"
#include "cache/group.h"
#include "cache/host.h"
#include "cache/load.h"
#include "cache/peers.h"

/* `stripe_count` is a power of two, at most 32. NULL when out of memory. */
struct cache *cache_new(const struct cache_host *host, unsigned stripe_count, uint64_t seed);

struct client_leases *cache_client_leases(const struct cache *cache);
/* Once, before any read. */
void cache_set_peers(struct cache *cache, const struct cache_peers *peers);

/* Fails every waiting read, and each one from now on that is not a hit. */
void cache_stop(struct deferred_work *work);

/* Every load and every peer_read must have come back. Takes NULL. */
void cache_destroy(struct cache *cache);

/* Does the work, and any that it causes. The deferred_work may be used again. */
void work_finish(struct deferred_work *work);
/* The part of it that evicts for what has been written. It runs no callback. */
void cache_make_room(struct deferred_work *work);

/* Ends reads that are past their deadline and does a bounded piece of upkeep. One thread calls it,
 * whenever the time reaches cache_alarm. */
void cache_tick(struct deferred_work *work);
micros cache_alarm(const struct cache *cache);
/* Brings the alarm forward to `when`. */
void cache_wake_by(struct cache *cache, micros when);

/* Takes back answered loads, leaving the list empty. */
void cache_loaded(struct deferred_work *work, struct list *loads);

/* Routes have changed: held reads are tried again, hot copies are dropped, versions advance, and
 * claims on keys that have moved are voided. It takes each stripe's lock, so afterwards no call of
 * `route` that began before is running. */
void cache_reroute(struct deferred_work *work);

/* Detaches the flights of keys that `route` does not keep here. */
void cache_detach_foreign(struct deferred_work *work);

/* Drops every entry of every group, for when this node cannot know which writes it has missed. */
void cache_flush_all(struct deferred_work *work);

/* The group of that name, which is made, closed, if there is none. NULL when out of memory. For one
 * thread at a time. */
struct group *cache_reserve_group(struct cache *cache, const char *name);
/* The open group of that name, or NULL. It takes no lock. */
struct group *cache_group(const struct cache *cache, covey_bytes name);
/* The same, but the group may be closed. */
struct group *cache_any_group(const struct cache *cache, covey_bytes name);
/* The open group after `group`, the first for NULL, and NULL after the last. */
struct group *cache_next_group(const struct cache *cache, const struct group *group);

/* The same on nodes whose open groups have the same names, and as good as never 0. */
uint64_t cache_groups_digest(const struct cache *cache);

#endif
