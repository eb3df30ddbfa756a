/* Putting the parts of src/membership together. */
#ifndef COVEY_MEMBERSHIP_MEMBERSHIP_H
#define COVEY_MEMBERSHIP_MEMBERSHIP_H

#include "membership/link.h"
#include "membership/peers.h"
#include "membership/ring.h"

/* With no members yet. NULL when out of memory. */
struct membership *membership_new(struct cache *cache, const struct transport *transport,
                                  const struct member *self, const struct log *log, uint64_t seed);
/* Every peer must have been removed. Takes NULL. */
void membership_destroy(struct membership *membership);

/* NULL when out of memory. */
struct peer *membership_add_peer(struct membership *membership, micros now, covey_bytes name,
                                 covey_bytes endpoint);
/* Frees the peer. It must have no calls. */
void membership_remove_peer(struct membership *membership, struct peer *peer);

#endif
