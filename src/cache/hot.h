/* This node's copies of other nodes' keys. Private to src/cache. */
#ifndef COVEY_CACHE_HOT_H
#define COVEY_CACHE_HOT_H

#include "cache/answer.h"
#include "cache/stripe.h"

/* Destroy it after hot_expire at NEVER. NULL when out of memory. */
struct hot_copies *hot_new(const struct group *group);
void hot_destroy(struct hot_copies *hot, const struct group *group); /* takes NULL */

/* Counts a get that has to go to the owner. Enough of them make the key worth a copy. */
void hot_count(struct stripe *stripe, uint64_t hash, micros now);
bool hot_is_wanted(const struct stripe *stripe, uint64_t hash);

enum hot_result {
    HOT_MISS, /* there is no copy whose lease still runs */
    HOT_HIT,
    HOT_HIT_AND_RENEW, /* said once for each lease */
};
enum hot_result hot_answer(struct stripe *stripe, uint64_t hash, covey_bytes key, micros now,
                           struct answer *answer);

/* Keeps a share of the answer if there is room. Returns the bytes added. */
size_t hot_keep(struct stripe *stripe, uint64_t hash, covey_bytes key, const struct answer *answer,
                micros sent);
/* When the copy ends that gives this answer, or 0 if there is none. */
micros hot_copy_ends(const struct stripe *stripe, uint64_t hash, covey_bytes key,
                     const struct answer *answer);
void hot_drop(struct stripe *stripe, uint64_t hash, covey_bytes key);
/* Drops the copies whose leases have ended; at NEVER, all. */
void hot_expire(struct stripe *stripe, micros now);

/* These need no lock. hot_adjust sets how often a key must be asked for to get a copy. */
void hot_adjust(struct group *group, const struct policy *policy);
void hot_report(const struct group *group, struct counters *counters);

#endif
