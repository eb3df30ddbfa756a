/* From the node that applies a write to every other node that may hold the old value. Private to
 * src/cluster.
 *
 * With an ownership lease from every peer in contact, those are only the holders of hot copies:
 * each is sent a recall, and is done when it confirms or its copy's lease runs out. Otherwise there
 * are two rounds:
 *   1. every peer drops the keys, and says whether it had granted hot copies of them;
 *   2. if anyone had, every peer drops its hot copies again, for it may have fetched a new one from
 *      a node that round 1 had not reached yet.
 * A peer answers both from its own state and its clients', so no write waits on another. A peer
 * that is down or does not confirm is listed as unreached, and the write is kept for it as a missed
 * write. Last, this node recalls its own clients' copies, and waits for the fence (fence.h). */
#ifndef COVEY_CLUSTER_INVALIDATE_H
#define COVEY_CLUSTER_INVALIDATE_H

#include "cache/effect.h"
#include "cluster/change.h"

/* True if this node holds ownership leases that cover its own keys. */
bool may_write_alone(const struct cluster *cluster, micros now);

/* Applies the part here, brings it to every other node that may hold its keys, and ends it.
 * `may_skip` says that the peers' ownership leases cover these keys. */
void invalidate(struct part *part, struct deferred_work *work, bool may_skip);
/* Brings an old write to the one peer that missed it, and ends the part. */
void invalidate_peer(struct part *part, struct deferred_work *work, struct peer *peer);

/* This node's share of the two rounds. With no keys, they act on the whole group. Neither needs the
 * lock. */
void drop_here(struct deferred_work *work, struct group *group, const covey_bytes *keys,
               size_t count, struct effect *effect);
void recall_here(struct group *group, const covey_bytes *keys, size_t count);

/* When the tombstone of a write whose first round may take `round` can go. */
micros tombstone_until(const struct cluster *cluster, micros now, micros round);

#endif
