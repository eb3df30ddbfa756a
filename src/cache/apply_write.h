/* What a write does on one node. Bringing it to the right nodes is the cluster's job. */
#ifndef COVEY_CACHE_APPLY_WRITE_H
#define COVEY_CACHE_APPLY_WRITE_H

#include "cache/answer.h"
#include "cache/effect.h"
#include "cache/load.h"

/* Refuses a value that is over max_value or that the group could not keep. */
covey_status group_check_value(struct group *group, covey_bytes key, size_t value_size,
                               covey_error *error);

/* Each of these removes the old value, detaches the running flight so that its result is not kept
 * and nobody else joins it, voids the tokens of a claim, and drops this node's hot copy. cache_set
 * borrows the entry, takes TTL_OF_GROUP for `ttl`, and returns false when out of memory. */
bool cache_set(struct deferred_work *work, struct group *group, covey_value *entry, micros ttl,
               struct effect *effect);
void cache_delete(struct deferred_work *work, struct group *group, covey_bytes key,
                  struct effect *effect);
void cache_flush(struct deferred_work *work, struct group *group, struct effect *effect);
/* A flush that is no write's, so that nobody waits for it. It also recalls the clients' copies,
 * which after the calls above is left to the caller. */
void cache_discard(struct deferred_work *work, struct group *group);

#define NO_SWAP_WITH_SOURCE "group %s has a source, so a swap could not be atomic there"

/* The entries are borrowed, and NULL stands for an absent key. */
struct swap {
    covey_bytes key;
    const covey_value *expected;
    covey_value *entry;
    micros ttl; /* with TTL_OF_GROUP, a value that is replaced passes its expiry on */
    /* What a previous owner holds, for if this node holds nothing. */
    struct answer offer;
    bool offer_is_unsure; /* it may be from before a write, so a tombstone blocks it */
};

enum swap_result {
    SWAP_DONE,
    SWAP_NO_MEMORY,    /* the old value has gone all the same */
    SWAP_STAYS_ABSENT, /* from here on, nothing has changed */
    SWAP_DIFFERS,
    SWAP_HAS_SOURCE,
    SWAP_NOT_COMPARED, /* for lack of memory */
};

/* A set or a delete, if the key holds what is expected. With SWAP_DIFFERS, `*held` is a reference
 * to what it holds instead; otherwise it is NULL. */
enum swap_result cache_swap(struct deferred_work *work, struct group *group,
                            const struct swap *swap, covey_value **held, struct effect *effect);

/* True if this node holds a value other than `expected`. Then `*held` is a reference to it, and the
 * swap is over, as a conflict. False also when out of memory. */
bool cache_swap_conflicts(const struct deferred_work *work, struct group *group, covey_bytes key,
                          const covey_value *expected, covey_value **held);

/* A number that changes with every write to the key here, and with some other events. */
uint64_t cache_version(struct group *group, covey_bytes key);

/* Drops this node's hot copy, and sees that a fetch in flight does not bring it back. */
void cache_recall(struct group *group, covey_bytes key);
void cache_recall_all(struct group *group);

/* Leases are numbered. Once a peer has confirmed a recall, those granted to it before the recall
 * was sent can be forgotten. */
uint64_t group_last_lease(const struct group *group);
void cache_forget_lease(struct group *group, covey_bytes key, peer_id peer, uint64_t last_lease);

#endif
