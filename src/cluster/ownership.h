/* Rebalancing: the states that a node goes through so that it never breaks an ownership lease (see
 * ownership_lease.h). Private to src/cluster.
 *
 * When its view changes, or a peer sends it a key that is not its own, a node goes through:
 *   REVOKING     It raises its epoch and pings everyone, which revokes the leases that it granted.
 *                Keys that it was not keeping already wait until each peer has replied, has died,
 *                or its lease has run out. That takes one round trip as a rule.
 *   OPEN         It keeps any key, and waits until all peers agree and no missed write is left.
 *   HANDING_OFF  It passes the entries that are not its own to their owners.
 *   PURGING      It drops them, with their flights, and ends its clients' leases.
 *   STEADY       It grants leases again.
 * A node starts in REVOKING with no keys of its own, since its peers may not know of it yet. */
#ifndef COVEY_CLUSTER_OWNERSHIP_H
#define COVEY_CLUSTER_OWNERSHIP_H

#include "cluster/components.h"
#include "membership/peers.h"

/* To free(). NULL when out of memory. */
struct ownership *ownership_new(void);

/* Publishes a new view if the live members have changed, or the view has been marked as old. */
void ownership_refresh(struct cluster *cluster, struct deferred_work *work);
void ownership_mark_view_old(struct cluster *cluster);

void ownership_settle(struct cluster *cluster, struct deferred_work *work);
void ownership_tick(struct cluster *cluster, struct deferred_work *work);
/* Until the first list comes, the node is to load keys and keep none, and not to hold them. */
void ownership_serve_without_list(struct cluster *cluster);
void ownership_saw_foreign_key(struct cluster *cluster, struct deferred_work *work);
/* The node has begun to leave, and has `handoff_time` from now. */
void ownership_leave(struct cluster *cluster, micros now);

bool ownership_can_grant(const struct cluster *cluster, const struct peer *peer);
/* Grants the peer a lease if it can, and returns how long that lasts, or 0. */
micros ownership_grant(struct cluster *cluster, struct peer *peer, micros now);

/* This node has not started, and its peers should not give it keys until it has. */
bool ownership_start_is_slow(const struct cluster *cluster);
/* Neither this node nor any peer in contact is rebalancing. */
bool ownership_is_settled(const struct cluster *cluster);
bool ownership_has_left(const struct cluster *cluster);

#endif
