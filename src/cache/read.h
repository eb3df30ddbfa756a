/* The read path. */
#ifndef COVEY_CACHE_READ_H
#define COVEY_CACHE_READ_H

#include "base/bounds.h"
#include "cache/pending_read.h"
#include "store/store.h"

uint64_t cache_hash(const struct group *group, covey_bytes key);

/* Makes the hits or the writes that follow on these keys faster; see store_prefetch. */
void cache_prefetch(struct group *group, const uint64_t *hashes, size_t count, uint32_t writes);

/* Answers a client from memory if it can. Otherwise it returns false and counts nothing, and the
 * caller goes on to cache_read. */
bool cache_hit(struct deferred_work *work, struct group *group, covey_bytes key, uint64_t hash,
               struct answer *answer);

/* The same, but it also answers that a group with no source lacks the key, if it can tell. */
bool cache_answer_at_once(struct deferred_work *work, struct group *group, covey_bytes key,
                          struct answer *answer);

/* Answers by the deadline, from memory, the owner or the source. The read and its key are the
 * cache's until `done` runs. */
void cache_read(struct deferred_work *work, struct read *read);

/* Gives the read a share of `failure` now, if it still waits. Its load or fetch goes on. The caller
 * sees to it that cache_read has returned and that `done` does not free the read meanwhile. */
void cache_cancel(struct deferred_work *work, struct read *read, const struct answer *failure);

/* Takes back a peer_read. `answer` is borrowed; it is NULL if the peer was lost, and the key's
 * readers are then routed anew. After an answer that is `overtaken`, the real one is to follow.
 * False if every reader has gone, so that nobody has got a token that the answer has. */
bool cache_answered(struct deferred_work *work, struct peer_read *peer_read,
                    const struct answer *answer);

/* Takes back loads that were never started, leaving the list empty. They are submitted again under
 * their group's settings as those are now, or if it has no source their readers are told so. */
void cache_resubmit(struct deferred_work *work, struct list *loads);

struct node_name {
    char text[LIMIT_NAME + 1];
};

/* The node that answers for the key now. It takes only the key's stripe's lock. */
struct node_name cache_owner(struct group *group, covey_bytes key);

/* The rest is for group.c and cache.c. */

struct stripe;

/* Routes the work's `fetches`. It takes the locks. */
void reads_send_fetches(struct deferred_work *work);
/* Tries the reads with ROUTE_HOLD again. */
void reads_resume(struct deferred_work *work, struct stripe *stripe);
/* Ends the reads whose deadline is at or before `due`. */
void reads_expire(struct deferred_work *work, struct stripe *stripe, micros due);

#endif
