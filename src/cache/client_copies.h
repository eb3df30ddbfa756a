/* The record of which clients may have a copy of which key. Private to src/cache.
 *
 * It is approximate, and errs toward a needless recall. Leases share 64 slots, a slot's bits
 * outlast its leases, and clients do not say what they evict. In return a key takes 16 bytes,
 * however many hold it. The record outlives the key's entry. */
#ifndef COVEY_CACHE_CLIENT_COPIES_H
#define COVEY_CACHE_CLIENT_COPIES_H

#include "cache/stripe.h"

enum { HOLDER_SLOTS = 64 };
typedef uint64_t holder_set; /* a bit for each slot */

/* To free(), after copies_take_all. NULL when out of memory. */
struct client_copies *copies_new(const struct group *group);

enum copy_result { COPY_ADDED, COPY_NO_ROOM, COPY_NO_MEMORY };
/* If the record grows, `*added` is set to the bytes, and entries_trim is to follow. */
enum copy_result copies_add(struct stripe *stripe, uint64_t hash, holder_set holders,
                            size_t *added);

/* These take the stripes' locks. The first two forget the holders that they return. */
holder_set copies_take(struct group *group, uint64_t hash);
holder_set copies_take_all(struct group *group);
void copies_report(struct group *group, struct counters *counters);

#endif
