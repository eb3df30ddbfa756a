/* What waits in a group is bounded in bytes, for each group apart, so that one stalled source
 * crowds out no other. Records, hits and loaded values each have a bound of their own, so that a
 * few large requests do not shut out the small ones. docs/protocol.md states the figures.
 *
 * Thread-safe, and it takes no lock. */
#ifndef COVEY_CACHE_BUDGET_H
#define COVEY_CACHE_BUDGET_H

#include "base/bytes.h"

#define GROUP_MOST_WAITING (64 * MIB)
#define TOO_MANY_WAITING "too many requests are waiting in group %s"

struct group;

/* To free(). NULL when out of memory. */
struct budget *budget_new(void);
size_t group_waiting_bytes(const struct group *group);

/* Zeroed memory for the record of a waiting request, or NULL at the bound. */
void *group_allocate(struct group *group, size_t size);
/* The same with a bound three times as high: for a request that may not have to wait at all, and
 * for the flights and fetches of one that has been let in, which may take as much again as it. */
void *group_allocate_anyway(struct group *group, size_t size);
void group_free(struct group *group, void *memory, size_t size);
bool group_is_full(const struct group *group);

/* A value that is kept for a waiting request outlives its eviction, so it is counted too. */

/* Counts all the hits of a request that waits for other keys. False if there is no room. */
bool group_pin_hits(struct group *group, size_t size);
void group_unpin_hits(struct group *group, size_t size);

/* Counts a value that has arrived for a request that holds `held` such bytes already. False if
 * there is no room. */
bool group_pin(struct group *group, size_t size, size_t held);
void group_unpin(struct group *group, size_t size);

#endif
