/* Taking copies back from clients' near caches. */
#ifndef COVEY_CACHE_CLIENT_RECALL_H
#define COVEY_CACHE_CLIENT_RECALL_H

#include "base/bytes.h"
#include "base/timers.h"
#include "cache/work.h"

struct group;

/* The wait for the clients to confirm a recall, or for their leases to run out. */
struct recall_wait {
    /* Set by the caller: */
    struct task done; /* `run` is called once, from some thread's work_finish */
    micros not_before;
    micros give_up_at; /* or NEVER */
    /* For `done`: 0, or if it has given up or the node is stopping, when the wait would be over. */
    micros until;
    /* For client_recall.c: */
    struct recall *recall;
    struct timer timer;
};

/* Recalls the keys, or with none the whole group. Call it once this node has dropped them, with no
 * stripe's lock held. It cannot fail. `wait` may be NULL.
 *
 * False if there is nothing to wait for. Then `done` is not run, and the caller may go on. */
bool clients_recall(struct deferred_work *work, struct group *group, const covey_bytes *keys,
                    size_t count, struct recall_wait *wait);

/* The rest is for client_lease.c, and needs the lock. */

struct client_lease;
struct client_leases;

/* Sets the timer of a new lease. After a change of `until`, the next call does. */
void recalls_add_lease(struct client_leases *leases, struct client_lease *lease);
/* The client has applied its recalls up to that serial. */
void recalls_confirm(struct deferred_work *work, struct client_leases *leases,
                     struct client_lease *lease, uint64_t serial);
/* For a lease that is over. */
void recalls_remove_lease(struct deferred_work *work, struct client_leases *leases,
                          struct client_lease *lease);
/* Tells the client to drop everything, and lets the lease run out. */
void recalls_end_lease(struct client_leases *leases, struct client_lease *lease);
/* Ends what is due. Returns a lease that is over and is to be removed, or NULL. */
struct client_lease *recalls_expire(struct deferred_work *work, struct client_leases *leases);
void recalls_give_up(struct deferred_work *work, struct client_leases *leases);

#endif
