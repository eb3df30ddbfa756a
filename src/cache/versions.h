/* A key's version changes with every write to it. An answer to a peer carries the version, so that
 * the peer can ask whether that answer still stands. Private to src/cache. */
#ifndef COVEY_CACHE_VERSIONS_H
#define COVEY_CACHE_VERSIONS_H

#include "cache/stripe.h"

/* To free(). NULL when out of memory. */
struct versions *versions_new(const struct group *group);

/* Never 0. Keys share counters, so a write to another key may change it too. */
uint64_t version_of(const struct stripe *stripe, uint64_t hash);
void version_advance(struct stripe *stripe, uint64_t hash);
void versions_advance_all(struct stripe *stripe);

#endif
