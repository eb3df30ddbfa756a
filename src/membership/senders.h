/* The senders whose messages need no look under the cluster's lock.
 *
 * Each message names its sender's run, epoch and pairing, and a new one of these must be acted on.
 * Almost always nothing is new. So the peers that are in contact are recorded here, under a mutex
 * of their own that is held for one lookup, and a fetch from one of them can be a hit that does not
 * wait for the cluster. status.c and health.c remove a record before it could be wrong. */
#ifndef COVEY_MEMBERSHIP_SENDERS_H
#define COVEY_MEMBERSHIP_SENDERS_H

#include "membership/peers.h"
#include "wire/peer.h"

/* NULL when out of memory. */
struct senders *senders_new(void);
void senders_destroy(struct senders *senders); /* takes NULL */
/* To free(). NULL when out of memory. */
struct known_sender *known_sender_new(void);

/* Records the peer's present status. The peer must be in contact. */
void senders_add(struct membership *membership, struct peer *peer);
void senders_forget(struct membership *membership, struct peer *peer);

/* The peer, if the message is for this node and matches its record; else NO_PEER. Thread-safe. */
peer_id senders_find(const struct membership *membership, const struct sender *sender);

/* False for a message to another node that once had this endpoint. Thread-safe. */
static inline bool is_addressed_here(const struct membership *membership,
                                     const struct sender *sender) {
    return sender->addressee.size == 0 || bytes_are(sender->addressee, membership->name);
}

/* Refuses a node of another cluster, in words that suit both. Thread-safe. */
covey_status sender_check_cluster(const struct membership *membership, const struct sender *sender,
                                  covey_error *error);

#endif
