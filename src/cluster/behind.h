/* Which nodes have missed a write, by this node's own record or by its peers' word. Private to
 * src/cluster.
 *
 * A node that is behind may hold an old value, so it takes no keys and nothing is taken from it.
 * Every node that a write does not list must know that before the write is answered. Otherwise:
 *   1. the link from a to c fails, and a answers a delete with c as unreached;
 *   2. b still reaches c, and fetches the old value from it.
 * So a node reports, in pings, their replies and drops, for whom it keeps missed writes (`owes`),
 * and for whom it has been told that others do (`behind`).
 *
 * A report binds this node if it came in a request. One that came only in a reply is from a node
 * that cannot reach this one, and whose writes therefore list it; otherwise a node that could call
 * nobody would turn all the others against each other. A node that is starting cannot know which
 * writes its last run confirmed, so every report binds it.
 *
 * A report ends when its sender withdraws it. If the sender stops or falls silent first, this node
 * takes the report over, as a missed flush of every group.
 *
 * A node drops all of its own entries if it takes over a report of itself, if a peer says that it
 * wrote before the two had met (`wrote_unaware`), or as isolation.h says. */
#ifndef COVEY_CLUSTER_BEHIND_H
#define COVEY_CLUSTER_BEHIND_H

#include "cluster/components.h"
#include "membership/peers.h"
#include "wire/peer.h"

/* NULL when out of memory. The first is to free(). */
struct behind *behind_new(void);
struct peer_behind *peer_behind_new(void);
void peer_behind_destroy(struct peer_behind *behind); /* takes NULL */

enum { BEHIND_FIELDS = 4 };

/* Writes this node's report: that many fields, of which one is the message's `serial`. */
void put_behind(struct cluster *cluster, const struct peer *to, struct buffer *frame, micros now);
/* Takes the report in a message from the peer's present run, if it has one. */
void behind_take(struct cluster *cluster, struct deferred_work *work, struct peer *from,
                 const msgpack_object *fields, bool is_request);

/* There may be reports of it already. */
void behind_add_peer(struct cluster *cluster, struct peer *added);
/* The peer has stopped or restarted, or is being forgotten, and its missed writes with it. */
void behind_take_over(struct cluster *cluster, struct deferred_work *work, struct peer *lost);
void behind_tick(struct cluster *cluster, struct deferred_work *work);

bool peer_is_behind(const struct peer *peer);
bool this_node_is_behind(const struct cluster *cluster);
/* True if a peer in contact says that it keeps missed writes for that node, binding or not. */
bool others_will_replay(const struct cluster *cluster, const char *name);

#endif
