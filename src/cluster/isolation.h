/* A node's own judgement that it may have missed a write of which no record is left. Private to
 * src/cluster.
 *
 * The nodes that confirmed a write know whom it missed. If they were most of the cluster, then the
 * missed node was out of touch with half of it. So a node drops all of its entries when a peer
 * stops before it is back in touch with a majority. Otherwise:
 *   1. c freezes, and a and b answer a delete with c as unreached;
 *   2. a and b restart together, and their records are lost;
 *   3. c thaws, and all three serve its old value. */
#ifndef COVEY_CLUSTER_ISOLATION_H
#define COVEY_CLUSTER_ISOLATION_H

#include "cluster/components.h"
#include "membership/peers.h"

/* To free(). NULL when out of memory. */
struct peer_isolation *peer_isolation_new(void);

/* Call it before any ping is sent. */
void isolation_tick(const struct cluster *cluster, micros now);
/* The peer has answered a ping. */
void isolation_saw_pong(const struct cluster *cluster, struct peer *peer, micros now);
/* The peer has stopped or restarted, or is being forgotten. True if this node must drop its
 * entries. */
bool isolation_saw_end(const struct cluster *cluster, struct peer *lost, micros now);

#endif
