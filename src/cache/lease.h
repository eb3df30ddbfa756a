/* Other nodes' copies of this node's keys. Private to src/cache. */
#ifndef COVEY_CACHE_LEASE_H
#define COVEY_CACHE_LEASE_H

#include "cache/effect.h"
#include "cache/stripe.h"

/* To free(), after leases_expire at NEVER. NULL when out of memory. */
struct leases *leases_new(const struct group *group);

/* How long `peer` may keep a copy of something that expires then; 0 if it may not. */
micros lease_grant(struct stripe *stripe, uint64_t hash, covey_bytes key, peer_id peer, micros now,
                   micros expires);
/* Adds the key's holders to the effect. */
void lease_holders(struct stripe *stripe, uint64_t hash, covey_bytes key, micros now,
                   struct effect *effect);
bool leases_exist(const struct stripe *stripe);
void leases_expire(struct stripe *stripe, micros now);

/* The number of the latest lease. It needs no lock. */
uint64_t leases_last(const struct group *group);
/* Forgets the peer's lease on the key, unless it was granted after that one. */
void lease_forget(struct stripe *stripe, uint64_t hash, covey_bytes key, peer_id peer,
                  uint64_t last_lease);

#endif
