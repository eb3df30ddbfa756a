/* Writes wait out the leases that a lost node may have granted to clients. Private to src/cluster.
 * Otherwise:
 *   1. c gives a client a copy, and dies;
 *   2. its stand-in, or c's next run, answers a write to the key;
 *   3. the client has not noticed, and serves the copy until its lease ends.
 * The *fence* is the time before which no such write is answered. It rises when a peer goes down,
 * turns out to have ended, or restarts. A node that starts assumes that its last run had leases,
 * unless a peer knew that run and can say.
 *
 * So every peer that may be running must know of a node's leases before it grants one. Pings carry
 * their length, and a digest of their groups. A node of release 0.1.0 has no fence, so none is
 * granted beside one. A node that leaves ends its leases and says so, and then nobody waits. */
#ifndef COVEY_CLUSTER_FENCE_H
#define COVEY_CLUSTER_FENCE_H

#include "cluster/components.h"
#include "membership/peers.h"
#include "wire/peer.h"

/* NULL when out of memory. The second is to free(). */
struct fence *fence_new(void);
struct peer_fence *peer_fence_new(void);
void fence_destroy(struct fence *fence); /* takes NULL */

/* For cluster_start. */
void fence_start(struct cluster *cluster, micros now);
/* Lets clients have leases if the peers allow it, and otherwise ends them. */
void fence_settle(struct cluster *cluster, struct deferred_work *work);

/* Before when a write to these keys, or with none to the group, may not be answered. `were_leased`
 * says that some peer may have had hot copies of them. */
micros fence_for(const struct cluster *cluster, const struct group *group, const covey_bytes *keys,
                 size_t count, bool were_leased);
static inline micros fence_for_any_key(const struct cluster *cluster, const struct group *group) {
    return fence_for(cluster, group, NULL, 0, true);
}
/* True while the peer would not wait for a fence that this node has. */
bool fence_is_ignored_by(const struct cluster *cluster, const struct peer *peer, micros now);

/* These come before the peer's ownership lease is dropped, and before the view changes. */
void fence_peer_is_down(struct cluster *cluster, const struct peer *peer, micros now);
void fence_peer_has_ended(struct cluster *cluster, struct peer *peer, micros now);

/* Raises `*until` to the end of a wait, of which a peer has said how much is left. */
void fence_add_wait(micros *until, const msgpack_object *time_left, micros now);

/* Writes one field of a ping or its reply. */
void put_fence(const struct cluster *cluster, const struct peer *to, struct buffer *frame,
               micros now);
/* After peer_status_take. */
void fence_take(struct cluster *cluster, struct peer *from, const msgpack_object *fields,
                micros now);
/* Stands for what put_fence says now. Keep it with a ping, and pass it on with the reply. */
uint64_t fence_announcement(const struct cluster *cluster);
void fence_take_pong(struct cluster *cluster, struct peer *from, const msgpack_object *fields,
                     uint64_t announcement);
/* For a node that is leaving: its leases have ended, and the peers in contact know it. */
bool fence_is_needless(const struct cluster *cluster);

#endif
