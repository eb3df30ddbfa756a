/* One shard of a store: a hash table and eviction queues under a mutex. Every function but
 * shard_lock needs that mutex held. */
#ifndef COVEY_STORE_SHARD_H
#define COVEY_STORE_SHARD_H

#include "store/entry.h"

struct shard;

void shard_lock(struct shard *shard);
void shard_unlock(struct shard *shard);

/* The entry, expired or not, without a new reference; or NULL. */
covey_value *shard_find(struct shard *shard, uint64_t hash, covey_bytes key);
/* When the entry can be removed: its expiry plus the time for which it may be served stale. */
micros shard_entry_removable_at(const struct shard *shard, const covey_value *entry);
/* Tells the eviction policy of a hit. */
void shard_touch(struct shard *shard, covey_value *entry);
/* Takes a reference and replaces any entry with that key. A `cold` entry is the first to be
 * evicted. Call store_trim afterwards. False when out of memory; the old entry is then gone. */
bool shard_insert(struct shard *shard, uint64_t hash, covey_value *entry, bool cold);
/* Gives the store's reference to the caller. */
void shard_remove(struct shard *shard, uint64_t hash, covey_value *entry);
/* Removes every entry at once. Their memory is freed bit by bit, later. */
void shard_clear(struct shard *shard);

#endif
