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

/* Takes the status in a ping or its reply, unless a later one has come. */
void peer_status_take(struct membership *membership, struct peer *peer,
                      const msgpack_object *fields);
/* The peer has answered a ping that carried `epoch`. */
void peer_status_confirm(struct membership *membership, struct peer *peer, uint64_t epoch,
                         micros clock_ahead);

/* True if the peer says that it keeps missed writes for that node. */
bool peer_will_replay(const struct peer *peer, const char *name);
void peer_status_forget_replays(struct peer *peer);

#endif
