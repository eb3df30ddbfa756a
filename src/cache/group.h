/* A group: a named set of keys with one policy and one source. It lasts as long as its cache, so a
 * pointer to one needs no lock or count; one that is taken out of the config is emptied and closed.
 */
#ifndef COVEY_CACHE_GROUP_H
#define COVEY_CACHE_GROUP_H

#include "cache/counters.h"
#include "cache/policy.h"
#include "cache/work.h"
#include "store/store.h"

struct cache_context;
struct group;

/* For cache.c. A new group is closed. NULL when out of memory. */
struct group *group_new(struct cache_context *context, const char *name);
void group_destroy(struct group *group);
/* Lets go of the hot copies, leases, tombstones and back-offs that have run out. */
void group_expire(struct group *group, micros now);

/* These two are for one thread at a time. */
void group_open(struct deferred_work *work, struct group *group,
                const struct group_settings *settings);
void group_close(struct deferred_work *work, struct group *group);

/* The source has been replaced. The loads that it has started answer those who wait for them, but
 * nothing of theirs is kept, and new readers do not wait for them. */
void group_detach_started(struct deferred_work *work, struct group *group);

bool group_is_open(const struct group *group);
const char *group_name(const struct group *group);
struct store *group_store(struct group *group);
/* As entry_new, for an entry that the group is to store. */
covey_value *group_new_entry(struct group *group, covey_bytes key, covey_bytes value);
bool group_has_source(struct group *group);
struct policy group_policy(struct group *group);
void group_counters(struct group *group, struct counters *counters);
void group_count(struct group *group, enum counter counter, uint64_t amount);

#endif
