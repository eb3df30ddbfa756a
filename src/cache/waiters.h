/* The reads that wait in a stripe. Each is in the stripe's deadlines and in exactly one list: a
 * flight's, a fetch's, a claim's, or that of the held reads. Private to src/cache. */
#ifndef COVEY_CACHE_WAITERS_H
#define COVEY_CACHE_WAITERS_H

#include "cache/pending_read.h"
#include "cache/stripe.h"

/* To free(). NULL when out of memory. */
struct waiters *waiters_new(const struct group *group);

static inline struct read *waiter_at(struct list *link) {
    return OWNER_OF(link, struct read, done.link);
}

/* The list for reads with ROUTE_HOLD. */
struct list *waiters_held(struct stripe *stripe);

/* Starts the deadline of a read that has just been put in a list. */
void waiter_add(struct stripe *stripe, struct read *read);
/* Moves the deadline of a read that waits or is about to. */
void waiter_set_deadline(struct stripe *stripe, struct read *read, micros due);
micros waiters_next_deadline(const struct stripe *stripe);
/* A read whose deadline is at or before `due`, or NULL. */
struct read *waiters_overdue(struct stripe *stripe, micros due);

/* The answer to a read for whose flight, fetch or claim there is no room. It is counted. */
struct answer waiter_refusal(struct stripe *stripe, const struct read *read);

/* Gives a read, waiting or not, its answer, which it takes over. */
void waiter_finish(struct deferred_work *work, struct stripe *stripe, struct read *read,
                   struct answer answer);
/* Gives each read in the list a share of the answer. */
void waiters_finish(struct deferred_work *work, struct stripe *stripe, struct list *reads,
                    const struct answer *answer);

#endif
