/* Loads on the owner. Private to src/cache. */
#ifndef COVEY_CACHE_FLIGHT_H
#define COVEY_CACHE_FLIGHT_H

#include "cache/pending_read.h"
#include "cache/stripe.h"

/* To free(), after flights_expire_backoffs at NEVER. NULL when out of memory. */
struct flights *flights_new(const struct group *group);

/* The key's flight, or NULL. */
struct flight *flight_find(struct stripe *stripe, uint64_t hash, covey_bytes key);
/* The same, if a read with that route may join it. */
struct flight *flight_to_join(struct deferred_work *work, struct stripe *stripe, uint64_t hash,
                              covey_bytes key, struct route route);
/* Starts a flight, which first asks the route's previous owner, if any. NULL if there is no room.
 */
struct flight *flight_start(struct deferred_work *work, struct stripe *stripe, uint64_t hash,
                            covey_bytes key, struct route route);

/* Makes the read wait for the flight until its deadline. If it does already, that has moved. */
void flight_join(struct deferred_work *work, struct flight *flight, struct read *read);
/* For a read that stops waiting, whether for a flight or not. waiter_finish follows. */
void flight_leave(struct deferred_work *work, struct read *read);
/* A reader has waited for it in vain, and taken the stale value. */
void flight_set_overdue(struct flight *flight);

void flight_detach(struct deferred_work *work, struct stripe *stripe, uint64_t hash,
                   covey_bytes key);
void flights_detach(struct deferred_work *work, struct stripe *stripe, bool only_foreign);
/* Detaches the flights that keep nothing. */
void flights_detach_unkept(struct deferred_work *work, struct stripe *stripe);
/* Detaches the flights whose loads the source has started. */
void flights_detach_started(struct deferred_work *work, struct stripe *stripe);

/* True if a refresh of the key has just failed, so that no other should start yet. */
bool flight_is_backing_off(const struct stripe *stripe, uint64_t hash, micros now);
/* True if a reader with a stale value should not wait for the key's load: it has kept another
 * waiting in vain, or the last one has just timed out. */
bool flight_is_overdue(struct stripe *stripe, uint64_t hash, covey_bytes key, micros now);
void flights_expire_backoffs(struct stripe *stripe, micros now);

/* Takes the previous owner's answer, or NULL. Waiters that it cannot answer go to `orphans`, for
 * the caller to place again. Returns the bytes added to the store. */
size_t flight_peeked(struct deferred_work *work, struct stripe *stripe, struct peer_read *peer_read,
                     const struct answer *answer, struct list *orphans);

/* Takes back a load that was never started, and submits it again under the group's settings. If
 * there is no source any more, its waiters go to `orphans`. It returns the stripe, locked. */
struct stripe *flight_resubmit(struct deferred_work *work, covey_load *load, struct list *orphans);

/* These two are called with no stripe's lock held. */
void flights_submit(struct deferred_work *work);
void flights_loaded(struct deferred_work *work, struct list *loads);

#endif
