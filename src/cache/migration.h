/* Entries that move from a key's previous owner to its new one. */
#ifndef COVEY_CACHE_MIGRATION_H
#define COVEY_CACHE_MIGRATION_H

#include "cache/answer.h"
#include "cache/effect.h"

/* An entry, fresh or still of use as a stale one, for a new owner that asks; false if there is
 * none. */
bool cache_peek(const struct deferred_work *work, struct group *group, covey_bytes key,
                struct answer *answer);

/* Takes over an entry from a previous owner, unless the key is here already or has a tombstone from
 * a recent write. Only a `warm` entry may evict others. The entry is borrowed.
 *
 * `giver` says when the entry was read, so that the giver's own earlier writes do not block it. Nor
 * do this node's then, so pass NULL unless those had all ended before it was read. */
void cache_accept(struct deferred_work *work, struct group *group, covey_value *entry, bool warm,
                  const struct peer_moment *giver);

#endif
