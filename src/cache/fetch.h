/* Fetches from the owner. Private to src/cache.
 *
 * A fetch that ends without an answer for some of its readers moves them to `orphans`. The caller
 * places them again before it releases the lock. */
#ifndef COVEY_CACHE_FETCH_H
#define COVEY_CACHE_FETCH_H

#include "cache/answer.h"
#include "cache/pending_read.h"
#include "cache/stripe.h"

/* To free(). NULL when out of memory. */
struct fetches *fetches_new(const struct group *group);

/* The list in which a new reader waits for the owner's answer. NULL if there is no room. */
struct list *fetch_join(struct deferred_work *work, struct stripe *stripe, uint64_t hash,
                        covey_bytes key);
/* The same for a claim. */
struct list *fetch_claim(struct deferred_work *work, struct stripe *stripe,
                         const struct read *read);
bool fetch_is_awaited(struct peer_read *peer_read);
/* Fetches in the background to get or renew a hot copy. */
void fetch_renew(struct deferred_work *work, struct stripe *stripe, uint64_t hash, covey_bytes key);

/* Routes a fetch that was taken from the work's `fetches`, and adds it to its `peer_reads`. */
void fetch_send(struct deferred_work *work, struct stripe *stripe, struct peer_read *peer_read,
                struct list *orphans);
/* Takes the owner's answer, or NULL. Returns the bytes added as a hot copy. */
size_t fetch_answered(struct deferred_work *work, struct stripe *stripe,
                      struct peer_read *peer_read, const struct answer *answer,
                      struct list *orphans);

/* These drop hot copies, and see that no fetch that is under way brings one back. */
void fetch_recall(struct stripe *stripe, uint64_t hash, covey_bytes key);
void fetches_recall_all(struct stripe *stripe);

#endif
