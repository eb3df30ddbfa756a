/* What follows when a peer appears, goes down, comes back or restarts. Private to src/cluster. */
#ifndef COVEY_CLUSTER_PEER_EVENTS_H
#define COVEY_CLUSTER_PEER_EVENTS_H

#include "cluster/incoming.h"
#include "membership/link.h"
#include "membership/peers.h"

/* NULL when out of memory. */
struct peer *peer_add(struct cluster *cluster, micros now, covey_bytes name, covey_bytes endpoint);
/* It must have no calls. */
void peer_forget(struct cluster *cluster, struct peer *peer);

void peer_set_down(struct cluster *cluster, struct deferred_work *work, struct peer *peer,
                   const char *why);
void peer_lose_link(struct cluster *cluster, struct deferred_work *work, struct peer *peer,
                    enum link_event event);
/* The peer has answered a ping. */
void peer_set_heard(struct cluster *cluster, struct deferred_work *work, struct peer *peer);

/* Takes in what a message says of its sender. False if a later message has been seen, or if this
 * one was meant for another node. */
bool peer_observe(struct cluster *cluster, struct deferred_work *work, struct peer *peer,
                  const struct sender *sender);
/* The same for a request. It gives the peer if that is known and peer_observe is true; else NULL.
 */
struct peer *peer_observe_sender(const struct incoming_call *incoming);

/* Replays missed writes, and lets peers take keys only while they are not behind. */
void peers_settle(struct cluster *cluster, struct deferred_work *work);

#endif
