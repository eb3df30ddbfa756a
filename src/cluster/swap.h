/* Keeping a swap atomic while keys move. Private to src/cluster.
 *
 * An owner that may write alone has the only copy of the key, and compares with that. Otherwise the
 * value may be at another node, which may take itself for the owner too. So the owner first peeks
 * at every peer in contact. A peer says that it is busy if it is telling the others of a write to
 * the key, or has a swap of it waiting that goes first. If not, it spoils its own swaps of the key.
 * A swap starts over when it meets a busy peer, is spoiled, or sees a write to the key or a change
 * of view. So of two swaps, one finds the other's result.
 *
 * A peer's value counts only in a second round. Otherwise:
 *   1. a delete by node a has reached the owner, and is on its way to b;
 *   2. b offers the old value;
 *   3. the delete reaches b and ends, and a then says that it is not busy;
 *   4. the swap matches the old value, and brings it back. */
#ifndef COVEY_CLUSTER_SWAP_H
#define COVEY_CLUSTER_SWAP_H

#include "cluster/change.h"

/* To free(). NULL when out of memory. */
struct waiting_swaps *waiting_swaps_new(void);

enum swap_step {
    SWAP_MAY_APPLY, /* now, before the lock is released */
    SWAP_ASKS,      /* its `route_again` is called when the peers have answered */
    SWAP_PAUSES,    /* it is to be tried again when something changes; a tick has been asked for */
};

/* For a swap of a key that is routed to this node, which may not write alone. */
enum swap_step swap_prepare(struct part *part, struct deferred_work *work);

/* For a peer whose swap has waited that long. False if this node is busy with the key. */
bool swaps_give_way(struct cluster *cluster, const struct peer *peer, struct group *group,
                    covey_bytes key, micros waited, micros now);

#endif
