/* A tombstone marks a key that was written lately. It blocks a previous owner's value, which may
 * have been read before the write got there. Private to src/cache. */
#ifndef COVEY_CACHE_TOMBSTONES_H
#define COVEY_CACHE_TOMBSTONES_H

#include "cache/effect.h"
#include "cache/stripe.h"

/* NULL when out of memory. */
struct tombstones *tombstones_new(const struct group *group);
/* After tombstones_expire at NEVER. */
void tombstones_destroy(struct tombstones *tombstones, const struct group *group);

void tombstone_add(struct stripe *stripe, uint64_t hash, const struct effect *effect);
void tombstones_add_for_all(struct stripe *stripe, const struct effect *effect);
void tombstones_expire(struct stripe *stripe, micros now);

/* `giver` is as for cache_accept. */
bool tombstone_blocks(const struct stripe *stripe, uint64_t hash, const struct giver *giver,
                      micros now);

#endif
