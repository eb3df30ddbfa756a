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

/* The records have reached GROUP_MOST_WAITING, so no more reads should begin to wait. */
bool group_is_full(const struct group *group);

/* Zeroed memory that counts as a record, or NULL at three times that bound. It is for a request
 * that may not have to wait at all, and for the flights and fetches of one that has been let in.
 * Those can be as large as the request's own record, hence the higher bound. */
void *group_allocate(struct group *group, size_t size);
void group_free(struct group *group, void *memory, size_t size);

/* A value that is kept for a waiting request outlives its eviction, so it is counted too. */

/* What a get that waits takes: its record, and the hits that it holds meanwhile. */
struct get_charge {
    uint32_t record;
    uint32_t hits;
};

/* Counts both, or returns false if either is at its bound. */
bool group_admit(struct group *group, struct get_charge charge);
void group_discharge(struct group *group, struct get_charge charge);

/* Counts a value from a peer as a hit, for a get that holds `held` bytes of hits already. False if
 * there is no room. */
bool group_pin_hits(struct group *group, size_t size, size_t held);
void group_unpin_hits(struct group *group, size_t size);

/* Counts a loaded value that waits for a get's other keys, or an answer that a fetch is to confirm.
 * The get or fetch holds `held` such bytes already. False if there is no room. */
bool group_pin_arrived(struct group *group, size_t size, size_t held);
void group_unpin_arrived(struct group *group, size_t size);

/* Counts an expired value that a load is to revalidate. False if there is no room. */
bool group_pin_expired(struct group *group, size_t size);
void group_unpin_expired(struct group *group, size_t size);

#endif
