/* One shard of a store: its entries, a hash table and eviction queues, under a mutex. A function
 * here needs that mutex held, unless it says otherwise. */
#ifndef COVEY_STORE_SHARD_H
#define COVEY_STORE_SHARD_H

#include "store/stored.h"

struct shard;
struct read_slot;

void shard_lock(struct shard *shard);
void shard_unlock(struct shard *shard);

/* A read keeps the shard from being locked, and writes nothing that other CPUs use. Any number can
 * run at once. One must be brief, change nothing and take no shard's lock. NULL if the caller has
 * to lock the shard instead. Reads that are hits are counted in store_read_hits. */
struct read_slot *shard_begin_read(struct shard *shard);
void shard_end_read(struct read_slot *slot, bool is_hit);

/* These two may also be called in a read. */

/* The entry, expired or not; or NULL. stored.h says how long the pointer is good. */
struct stored *shard_find(const struct shard *shard, uint64_t hash, covey_bytes key);
/* False if shard_touch would do nothing. */
bool shard_needs_touch(const struct shard *shard, const struct stored *entry);

/* Tells the eviction policy of a hit. */
void shard_touch(struct shard *shard, struct stored *entry);
/* When an entry can be removed: its expiry plus the time for which it may be served stale or
 * revalidated. */
micros shard_removable_at(const struct shard *shard, struct lifetime lifetime, bool has_validator);
micros shard_entry_removable_at(const struct shard *shard, const struct stored *entry);
/* Stores the entry, which it borrows, in place of any with that key. A `cold` one is the first to
 * be evicted. Call store_trim afterwards. False when out of memory; the old entry is then gone. */
bool shard_insert(struct shard *shard, uint64_t hash, covey_value *entry, bool cold);
/* Does nothing if the key is not there. */
void shard_remove(struct shard *shard, uint64_t hash, covey_bytes key);
/* Removes every entry at once. Their memory is freed bit by bit, later. */
void shard_clear(struct shard *shard);

#endif
