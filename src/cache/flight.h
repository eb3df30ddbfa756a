/* Loads on the owner. Private to src/cache. */
#ifndef COVEY_CACHE_FLIGHT_H
#define COVEY_CACHE_FLIGHT_H

#include "cache/answer.h"
#include "cache/stripe.h"

/* To free(), after flights_expire_backoffs at NEVER. NULL when out of memory. */
struct flights *flights_new(const struct group *group);

/* The waiters of the key's flight, or NULL if there is none to join. */
struct list *flight_waiters(struct stripe *stripe, uint64_t hash, covey_bytes key);
/* Starts a flight, which asks `previous` first unless that is NO_PEER. NULL if there is no room. */
struct list *flight_start(struct deferred_work *work, struct stripe *stripe, uint64_t hash,
                          covey_bytes key, peer_id previous);
void flight_detach(struct deferred_work *work, struct stripe *stripe, uint64_t hash,
                   covey_bytes key);
void flights_detach(struct deferred_work *work, struct stripe *stripe, bool only_foreign);

/* True if a refresh of the key has just failed, so that no other should start yet. */
bool flight_is_backing_off(const struct stripe *stripe, uint64_t hash, micros now);
void flights_expire_backoffs(struct stripe *stripe, micros now);

/* Takes the previous owner's answer, or NULL. Waiters that it cannot answer go to `orphans`, for
 * the caller to place again. Returns the bytes added to the store. */
size_t flight_peeked(struct deferred_work *work, struct stripe *stripe, struct peer_read *peer_read,
                     const struct answer *answer, struct list *orphans);

/* These two are called with no stripe's lock held. */
void flights_submit(struct deferred_work *work);
void flights_loaded(struct deferred_work *work, struct list *loads);

#endif
