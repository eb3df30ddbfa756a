/* A group's use of its store: lifetimes, and telling the embedding program what has
 * been evicted. Private to src/cache. */
#ifndef COVEY_CACHE_ENTRIES_H
#define COVEY_CACHE_ENTRIES_H

#include "cache/answer.h"
#include "cache/effect.h"
#include "cache/stripe.h"

/* To free(). NULL when out of memory. */
struct entries *entries_new(const struct group *group, uint64_t seed);

/* The entry if it is of any use, even stale. */
struct stored *entries_find(struct deferred_work *work, struct stripe *stripe, uint64_t hash,
                            covey_bytes key);

/* The answer that an entry gives at `now`, with its own reference. It is a failure if there is no
 * memory for a copy of the value. Returning it by value would cost a hit a tenth of its time. */
static inline void entries_answer(const struct stored *entry, micros now, struct answer *answer) {
    covey_value *value = entry->absent ? NULL : stored_share(entry);
    *answer = (struct answer){.entry = value};
    answer->status = value ? COVEY_OK : entry->absent ? COVEY_NOT_FOUND : COVEY_OVERLOADED;
    answer->expires = stored_expires(entry);
    answer->stale = now >= answer->expires;
    answer->has_group_ttl = entry->has_group_ttl;
    answer->must_revalidate = entry->must_revalidate;
}

/* True if the entry, which may be NULL, has a value that can be served within that stale window. */
static inline bool entry_is_within(const struct stored *entry, micros window, micros now) {
    return entry && !entry->absent && lifetime_covers(stored_lifetime(entry), window, now);
}

/* The stored answer that may take the place of a failed load's; false if there is none. */
bool entries_fallback(struct deferred_work *work, struct stripe *stripe, uint64_t hash,
                      covey_bytes key, struct answer *answer);

/* When something stored now expires. `ttl` may be TTL_OF_GROUP. */
micros entries_expiry(struct stripe *stripe, micros now, micros ttl);
/* For an entry from a client, before it is stored. */
void entries_set_lifetime(struct stripe *stripe, covey_value *entry, micros now, micros ttl);
bool entries_can_keep(const struct policy *policy, size_t key_size, size_t value_size);
size_t entries_largest_value(const struct policy *policy);
/* The same as entries_can_keep, and the value is within max_value. */
bool entries_allow(const struct policy *policy, const covey_value *entry);

/* Brings the entries into line with a policy that has become stricter than `before`. It takes the
 * locks, and may take long. */
void entries_apply_policy(struct group *group, const struct policy *before,
                          const struct policy *policy, micros now);

/* Stores a previous owner's entry, as cache_accept says. True if it did; entries_trim follows. */
bool entries_take_over(struct deferred_work *work, struct stripe *stripe, uint64_t hash,
                       covey_value *entry, bool warm, const struct giver *giver);

/* These are called with no stripe's lock held; see store_trim and store_sweep. */
void entries_trim(struct deferred_work *work, struct group *group, size_t added);
/* For a caller that holds the cluster's lock. It leaves the eviction to cache_make_room. */
void entries_trim_later(struct deferred_work *work, struct group *group, size_t added);
void entries_trim_grown(struct deferred_work *work);
void entries_clean_up(struct deferred_work *work, struct group *group, bool only_if_due);
/* Has the timer call entries_clean_up for the group by then. */
void entries_clean_up_by(struct group *group, micros when);

#endif
