/* In its reply to a ping, a node names the peers that the sender may not know of. Private to
 * src/cluster. Otherwise:
 *   1. c is being added, and caches its keys while a and b do not list it yet;
 *   2. a restarts, and so forgets that c has pinged it;
 *   3. a answers a delete before c has connected again, and neither reaches c nor lists it.
 *
 * Two nodes stay in contact while either lists the other, or has been told of it by a third. So
 * clusters that a mistaken list has joined come apart when it is corrected. */
#ifndef COVEY_CLUSTER_INTRODUCTIONS_H
#define COVEY_CLUSTER_INTRODUCTIONS_H

#include "cluster/components.h"
#include "membership/peers.h"
#include "wire/peer.h"

/* Writes one field. */
void put_introductions(const struct cluster *cluster, const struct peer *to, struct buffer *frame,
                       micros now);
void take_introductions(struct cluster *cluster, struct peer *from, const msgpack_object *fields,
                        micros now);

/* Why this node keeps in contact with the peer. */
enum tie tie_to(const struct cluster *cluster, const struct peer *to);

/* Adds a node that is not in the list. It may hold keys all the same, so writes must reach it. */
covey_status add_unlisted(struct cluster *cluster, micros now, covey_bytes name,
                          const msgpack_object *endpoint, struct peer **peer, covey_error *error);

#endif
