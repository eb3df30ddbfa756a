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
 * With a `giver`, writes that are known to have come before the entry was read do not block it. */
void cache_accept(struct deferred_work *work, struct group *group, covey_value *entry, bool warm,
                  const struct giver *giver);

#endif
