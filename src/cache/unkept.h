/* Filled values that were too large to keep, for the claims that had been waiting for them. A peer
 * that is behind with its reading is told to ask again, and would otherwise get a token. Private to
 * src/cache. */
#ifndef COVEY_CACHE_UNKEPT_H
#define COVEY_CACHE_UNKEPT_H

#include "cache/pending_read.h"
#include "cache/stripe.h"

/* To free(), after unkept_expire at NEVER. NULL when out of memory. */
struct unkept *unkept_new(const struct group *group);

/* Holds a reference for a short time, if there is room. */
void unkept_add(struct stripe *stripe, uint64_t hash, covey_value *entry, micros now);
/* False unless the read is such a repeat, and no write has come since the fill. */
bool unkept_answer(struct stripe *stripe, const struct read *read, micros now,
                   struct answer *answer);
void unkept_expire(struct stripe *stripe, micros now);

#endif
