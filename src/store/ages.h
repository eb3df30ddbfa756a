/* How long ago an entry entered its queue, on a clock that all of a store's shards share. Ages tell
 * which shard has the oldest entry, and whether a hit needs to move its entry at all. Thread-safe.
 *
 * The clock has 64 bits, and an entry's stamp only the last STAMP_BITS of them. Those give the true
 * age, because no entry is let grow much older than MOST_AGE: see queue_limit_ages.
 *
 * Private to src/store. */
#ifndef COVEY_STORE_AGES_H
#define COVEY_STORE_AGES_H

#include "store/stored.h"

#include <stdalign.h>

#define RELAXED(atomic) atomic_load_explicit(&(atomic), memory_order_relaxed)

enum { CACHE_LINE = 64, STAMP_MASK = (1 << STAMP_BITS) - 1, MOST_AGE = 1 << (STAMP_BITS - 2) };

/* Only ages.c writes these fields. It starts as zeros. */
struct ages {
    alignas(CACHE_LINE) atomic_uint_least64_t clock; /* every hit reads this and the next */
    atomic_uint recent;                              /* the greatest age of a recent entry */
    alignas(CACHE_LINE) atomic_uint_least64_t insertions;
    micros next_jump;
};

/* It starts late enough that no age reaches back beyond 0. */
static inline uint64_t ages_now(const struct ages *ages) {
    return RELAXED(ages->clock) + STAMP_MASK;
}

/* `now` must have been read after the entry was found. */
static inline uint32_t age_at(uint64_t now, const struct stored *entry) {
    return (uint32_t)(now - entry->stamp) & STAMP_MASK;
}

/* Less than a sixty-fourth of the store has been inserted since it entered its queue, and
 * little time. An LRU that does not move such an entry on a hit loses at most that part of its
 * size, and in return its hottest entries are never written. */
static inline bool ages_is_recent(const struct ages *ages, const struct stored *entry) {
    return age_at(ages_now(ages), entry) <= RELAXED(ages->recent);
}

/* `entries` is the size of the store, and `weight` how many of them the new one could push out. */
void ages_count_insertion(struct ages *ages, uint64_t entries, uint64_t weight);
/* For one thread at a time. */
void ages_pass_time(struct ages *ages, uint64_t entries, micros now);

#endif
