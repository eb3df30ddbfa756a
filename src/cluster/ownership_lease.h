/* Ownership leases, which let a write skip nodes. Private to src/cluster.
 *
 * In reply to a ping, a node that is not rebalancing grants a lease. It means: "we have the same
 * members, I see you as up, and for the next half of down_after I will hold none of the keys that
 * you answer for, except as hot copies that you lease to me". On the wire it is called `promise`.
 *
 * An owner that holds a lease from every peer in contact writes without telling them. If one is
 * missing, it tells all of them. So a node that has granted no running lease may keep any key:
 * every write reaches it, or lists it as unreached. */
#ifndef COVEY_CLUSTER_OWNERSHIP_LEASE_H
#define COVEY_CLUSTER_OWNERSHIP_LEASE_H

#include "cluster/components.h"
#include "membership/peers.h"

/* To free(). NULL when out of memory. */
struct peer_leases *peer_leases_new(void);

/* Those that this node holds. */

void ownership_lease_accept(struct peer *from, micros until);
void ownership_lease_drop(struct peer *from);
void ownership_leases_drop(const struct cluster *cluster);
/* When it runs out, or 0. */
micros ownership_lease_ends(const struct peer *from);
/* True from when it is accepted until it is dropped, even once it has run out. */
bool ownership_lease_was_given(const struct peer *from);
/* True if every peer in contact is up and its lease runs past `now`. */
bool ownership_leases_cover(const struct cluster *cluster, micros now);

/* Those that it has granted. */

void ownership_lease_grant(struct peer *to, micros until);
/* For a node that is starting: the peer may rely on a lease from an earlier run. */
void ownership_lease_assume_granted(const struct cluster *cluster, struct peer *to, micros now);
/* The peer no longer relies on its lease. */
void ownership_lease_release(struct peer *to);
bool ownership_lease_is_granted(const struct peer *to, micros now);
/* Releases the leases of the peers that have confirmed `revoked_epoch`. Returns when the last of
 * the others ends. */
micros ownership_leases_revoke(struct cluster *cluster, uint64_t revoked_epoch);

#endif
