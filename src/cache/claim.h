/* Claims on the owner: loads that run in a client. Private to src/cache. */
#ifndef COVEY_CACHE_CLAIM_H
#define COVEY_CACHE_CLAIM_H

#include "cache/pending_read.h"
#include "cache/stripe.h"

/* To free(), after claims_clear. NULL when out of memory. */
struct claims *claims_new(const struct group *group);

/* In a group with a source, a claim is a get. */
static inline bool is_claim(const struct stripe *stripe, const struct read *read) {
    return read->hold && !stripe->group->settings.has_source;
}

bool claim_exists(struct stripe *stripe, uint64_t hash, covey_bytes key);
/* For a key that this node may keep. Returns NULL with the answer, or the list in which the read
 * is to wait for the holder of the token. */
struct list *claim_ask(struct deferred_work *work, struct stripe *stripe, const struct read *read,
                       struct answer *answer);
/* A reader has waited for the holder in vain, and taken the stale value. */
void claim_set_overdue(struct stripe *stripe, uint64_t hash, covey_bytes key);

/* For after a write has changed the store. The tokens become void, and the waiters get the new
 * value, or one of them a new token. */
void claim_void(struct deferred_work *work, struct stripe *stripe, uint64_t hash, covey_bytes key);
void claims_void(struct deferred_work *work, struct stripe *stripe);
/* Voids the tokens of keys that this node is to give no more for: all, or those that now go to a
 * peer. A peer's waiters are sent back, to ask again, and the others are held until reads_resume.
 */
void claims_abandon(struct deferred_work *work, struct stripe *stripe, bool only_foreign);

/* For a group that is being destroyed, in which nobody waits. */
void claims_clear(struct stripe *stripe);

/* Ends the holds that have run out, and forgets the tokens that lapsed long ago. */
void claims_expire(struct deferred_work *work, struct stripe *stripe);
micros claims_next_lapse(const struct stripe *stripe);

#endif
