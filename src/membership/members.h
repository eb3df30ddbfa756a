/* The member list in force, and the one before it. */
#ifndef COVEY_MEMBERSHIP_MEMBERS_H
#define COVEY_MEMBERSHIP_MEMBERS_H

#include "membership/peers.h"
#include "membership/placement.h"

/* NULL when out of memory. */
struct members *members_new(void);
void members_destroy(struct members *members); /* takes NULL */

/* NULL until there are members. */
struct placement *members_current(const struct membership *membership);
/* The list before the last change of the ring, until members_forget_former; else NULL. */
struct placement *members_former(const struct membership *membership);
void members_forget_former(struct membership *membership);

/* True if the list in force has the same ring and the same endpoints. */
bool members_are(const struct membership *membership, const struct placement *placement);
/* Takes the reference. Each slot must have its peer. */
void members_replace(struct membership *membership, struct placement *placement);

/* True if the peer has said that it has the same ring. */
bool peer_agrees(const struct membership *membership, const struct peer *peer);

/* True if the peer has said that it has no list yet, or is waiting for a silent node. */
bool peer_is_unready(const struct peer *peer);

#endif
