/* A group's entries, in shards that each have a mutex, under one budget for them all.
 *
 * A shard_ function (see shard.h) needs that shard's lock. A store_ function takes the locks that
 * it needs, one at a time, and so must be called with none held. The layer above keeps its own
 * state for a key under the same lock. */
#ifndef COVEY_STORE_STORE_H
#define COVEY_STORE_STORE_H

#include "store/eviction.h"
#include "store/shard.h"

#include <covey/config.h>

struct store;

struct store_limits {
    uint64_t bytes;
    uint64_t entries; /* 0: no limit */
    enum eviction eviction;
    micros grace; /* how long a value is kept after it expires */
};

/* Sees an entry that is about to be evicted or has expired, under the lock of its shard. */
struct store_sink {
    void (*see)(void *context, unsigned shard, const struct stored *entry,
                covey_eviction_cause cause);
    void *context;
};

/* `shard_count` is a power of two, at most 32. NULL when out of memory. */
struct store *store_new(unsigned shard_count, uint64_t seed);
void store_destroy(struct store *store);

/* For entry_new_in. */
struct arena *store_arena(const struct store *store);

/* Needs the locks of all the shards. A smaller budget takes effect through store_sweep. */
void store_set_limits(struct store *store, const struct store_limits *limits);

/* Counts memory that is kept elsewhere against the budget; negative amounts give it back. Needs no
 * lock. */
void store_charge(struct store *store, int64_t bytes, int64_t entries);
uint64_t store_bytes(const struct store *store);
uint64_t store_entries(const struct store *store);
bool store_has_room(const struct store *store, const covey_value *entry);
/* The hits that shard_end_read has been told of. */
uint64_t store_read_hits(const struct store *store);

uint64_t store_hash(const struct store *store, covey_bytes key);
unsigned store_shard_index(const struct store *store, uint64_t hash);
struct shard *store_shard(struct store *store, unsigned index);
struct shard *store_shard_of(struct store *store, uint64_t hash);

/* Starts to bring what a hit on each key will touch into the CPU's cache; or a write to it, if
 * it has its bit in `writes`. */
enum { PREFETCH_KEYS = 32 };
void store_prefetch(struct store *store, const uint64_t *hashes, size_t count, uint32_t writes);

/* Evicts while the store is over its budget, and then compacts and gives memory back. The work is
 * in proportion to the bytes that the caller has `added`; 0 stands for a small charge. True if it
 * has left compacting or memory for store_sweep. */
bool store_trim(struct store *store, size_t added, const struct store_sink *sink);

/* The calls below are for one thread at a time. Each does a bounded piece of work. */

/* Removes expired entries, frees cleared ones, meets a lowered budget, and gives back memory that
 * has not been reused. True if it should be called again without a pause. */
bool store_sweep(struct store *store, micros now, const struct store_sink *sink);

/* Sees an entry under its shard's lock. */
typedef bool store_visitor(void *context, struct stored *entry);

/* A walk visits the entries from the most recently used on. Hits do not reorder entries while it
 * lasts, so they hide none from it. A step ends early when the visitor returns false, and returns
 * true while there is more. */
void store_walk_begin(struct store *store);
bool store_walk_step(struct store *store, store_visitor *visit, void *context);
void store_walk_end(struct store *store);

/* A purge is certain to see every entry that was there when it began, and removes those for which
 * the visitor returns false. A step returns true while there is more. */
void store_purge_begin(struct store *store);
bool store_purge_step(struct store *store, store_visitor *keep, void *context);
void store_purge_end(struct store *store);

/* A whole purge in one call, whose visitor may also bring an entry's expiry forward. It holds no
 * lock for long, and may run beside the calls above. For one thread at a time. */
void store_revise(struct store *store, store_visitor *keep, void *context);

#endif
