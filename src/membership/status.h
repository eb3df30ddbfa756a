/* Recording what a peer says of itself. cluster/peer_events.c acts on what has changed. */
#ifndef COVEY_MEMBERSHIP_STATUS_H
#define COVEY_MEMBERSHIP_STATUS_H

#include "membership/peers.h"
#include "wire/peer.h"

/* The peer has restarted, or has spoken for the first time. */
void peer_status_new_run(struct membership *membership, struct peer *peer,
                         const struct sender *sender);
/* The run has answered a ping, so it is alive, even if another had seemed to replace it. */
void peer_status_run_is_alive(struct peer *peer, uint64_t incarnation);

/* Each returns true if the message raises the number. */
bool peer_status_take_pairing(struct membership *membership, struct peer *peer,
                              const struct sender *sender);
bool peer_status_take_epoch(struct membership *membership, struct peer *peer,
                            const struct sender *sender);

/* The sender's tie to this node, in a ping or its reply. */
enum tie peer_status_read_tie(const msgpack_object *fields);
/* Takes the status in a ping or its reply, unless a later one has come. */
void peer_status_take(struct membership *membership, struct peer *peer,
                      const msgpack_object *fields);
/* The peer has forgotten this node. */
void peer_status_untie(struct peer *peer);
/* The peer has answered a ping that carried `epoch`, and its clock read `clock` as it did. */
void peer_status_confirm(struct membership *membership, struct peer *peer, uint64_t epoch,
                         micros sent, micros clock, micros now);
/* A time on the peer's clock that comes no later than `moment` on this node's. The peer must have
 * answered a ping. */
micros peer_clock_at(const struct peer *peer, micros moment);

#endif
