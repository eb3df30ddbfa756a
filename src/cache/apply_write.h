/* What a write does on one node. Bringing it to the right nodes is the cluster's job. */
#ifndef COVEY_CACHE_APPLY_WRITE_H
#define COVEY_CACHE_APPLY_WRITE_H

#include "cache/effect.h"
#include "cache/load.h"

/* Refuses a value that is over max_value or that the group could not keep. */
covey_status group_check_value(struct group *group, covey_bytes key, size_t value_size,
                               covey_error *error);

/* Each of these removes the old value, detaches the running flight so that its result is not kept
 * and nobody else joins it, and drops this node's hot copy. cache_set borrows the entry, takes
 * TTL_OF_GROUP for `ttl`, and returns false when out of memory. */
bool cache_set(struct deferred_work *work, struct group *group, covey_value *entry, micros ttl,
               struct effect *effect);
void cache_delete(struct deferred_work *work, struct group *group, covey_bytes key,
                  struct effect *effect);
void cache_flush(struct deferred_work *work, struct group *group, struct effect *effect);

/* Drops this node's hot copy, and sees that a fetch in flight does not bring it back. */
void cache_recall(struct group *group, covey_bytes key);
void cache_recall_all(struct group *group);

/* Leases are numbered. Once a peer has confirmed a recall, those granted to it before the recall
 * was sent can be forgotten. */
uint64_t group_last_lease(const struct group *group);
void cache_forget_lease(struct group *group, covey_bytes key, peer_id peer, uint64_t last_lease);

#endif
