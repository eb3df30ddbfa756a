/* Which peers are up, and when each is next pinged. This file only keeps the record;
 * cluster/peer_events.c decides, and does what must follow.
 *
 * A peer is down when its connection closes, or after `down_after` without a reply that came in
 * time. Pings are answered by workers, which never block, so a slow load is not silence. Only
 * replies count, not the peer's own requests: a node that cannot be reached is down even if it can
 * reach this one. */
#ifndef COVEY_MEMBERSHIP_HEALTH_H
#define COVEY_MEMBERSHIP_HEALTH_H

#include "membership/peers.h"

enum peer_state {
    PEER_STARTING, /* not heard from yet */
    PEER_UP,
    PEER_RETURNING, /* in contact, but takes no keys until it has dropped what it missed */
    PEER_DOWN,
};

/* Both are to free(), and NULL when out of memory. */
struct health *health_new(void);
struct peer_health *peer_health_new(micros now);

enum peer_state peer_state(const struct peer *peer);

static inline bool peer_is_reachable(const struct peer *peer) {
    return peer_state(peer) != PEER_DOWN;
}

/* When it last became PEER_UP. What it read before then may be older than a write. */
micros peer_up_since(const struct peer *peer);
/* When its last ping came. */
micros peer_pinged_at(const struct peer *peer);
/* It is down, and nothing listens at its endpoint. */
bool peer_is_gone(const struct peer *peer);

/* It is down, after saying that it was leaving. */
bool peer_has_left(const struct peer *peer);

/* False if it was down already. A NULL `why` logs nothing. */
bool health_set_down(struct membership *membership, struct peer *peer, micros now, const char *why);
void health_set_returning(struct membership *membership, struct peer *peer, micros now);
/* It was up, and has missed a write. */
void health_set_behind(struct membership *membership, struct peer *peer);
void health_set_up(struct membership *membership, struct peer *peer, micros now);
void health_set_gone(struct membership *membership, struct peer *peer);

void health_saw_reply(struct peer *peer, micros now);
void health_saw_ping(struct peer *peer, micros now);

/* `down_after` has been lowered. Silence from before does not count, for pings were further apart.
 */
void health_restart_count(struct membership *membership, micros now);
/* When that last was, or 0. */
micros health_counts_from(const struct membership *membership);

/* Call it at each tick, before the questions below. */
void health_tick(struct membership *membership, micros now);
/* It has not answered for `down_after`. */
bool health_is_silent(const struct membership *membership, const struct peer *peer, micros now);
/* It has been in contact for as long as it may wait for other nodes to return and replay. */
bool health_has_been_back_long(const struct peer *peer, micros now);
/* It may be running, by what this node has seen for itself. */
bool health_is_expected(const struct membership *membership, const struct peer *peer, micros now);
/* It is no member, and has been down for so long that it is not expected back. */
bool health_is_given_up(const struct membership *membership, const struct peer *peer, micros now);
/* True once a minute at most, so that a peer's fault does not fill the log. */
bool health_may_complain(struct peer *peer, micros now);

/* True if a ping is due. The caller sends it, and the next one is scheduled. */
bool health_take_ping(const struct membership *membership, struct peer *peer, micros now);
/* When health_is_silent or health_take_ping can next be true. */
micros health_next_check(const struct membership *membership, const struct peer *peer);
void ping_soon(const struct membership *membership, struct peer *peer, micros now);
void ping_all_soon(const struct membership *membership, micros now);

#endif
