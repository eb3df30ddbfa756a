#include "membership/health.h"

#include "cache/cache.h"
#include "membership/senders.h"

#include <stdlib.h>

/* A down peer gets a new connection this often. An old one could sit in TCP's back-off for many
 * seconds after a partition has healed. */
#define REDIAL_INTERVAL SECOND
/* With the redial before it and a tick after, this is within the 2 s that a node has to catch up.
 */
#define LONGEST_RETURN (600 * MILLISECOND)
/* Ticks come every 250 ms. A much longer gap means that this process was not running. */
#define FROZEN_GAP (750 * MILLISECOND)
#define COMPLAINT_INTERVAL (60 * SECOND)

struct health {
    micros ticked_at;
    micros counts_from;
};

struct peer_health {
    enum peer_state state;
    bool gone;          /* down, and nothing listens at its endpoint */
    micros heard_at;    /* its last reply to a call that was still open */
    micros pinged_at;   /* its last ping */
    micros returned_at; /* when it last ceased to be down */
    micros up_since;
    micros ping_sent; /* our last ping */
    micros ping_at;   /* our next one */
    micros complained_at;
};

struct health *health_new(void) {
    return calloc(1, sizeof(struct health));
}

struct peer_health *peer_health_new(micros now) {
    struct peer_health *health = malloc(sizeof *health);
    if (health)
        *health = (struct peer_health){.heard_at = now,
                                       .ping_at = now,
                                       .pinged_at = -NEVER,

                                       .complained_at = -NEVER};
    return health;
}

enum peer_state peer_state(const struct peer *peer) {
    return peer->health->state;
}

micros peer_up_since(const struct peer *peer) {
    return peer->health->up_since;
}

micros peer_pinged_at(const struct peer *peer) {
    return peer->health->pinged_at;
}

bool peer_is_gone(const struct peer *peer) {
    return peer->health->gone;
}

bool peer_has_left(const struct peer *peer) {
    return peer->status.leaving && !peer_is_reachable(peer);
}

bool health_set_down(struct membership *membership, struct peer *peer, micros now,
                     const char *why) {
    if (!peer_is_reachable(peer))
        return false;
    if (why && peer->status.leaving)
        LOG_NOTE(membership->log, "node %s has left", peer->name);
    else if (why)
        LOG_WARN(membership->log, "node %s is down: %s", peer->name, why);
    senders_forget(membership, peer);
    peer->health->state = PEER_DOWN;
    /* At once, to learn whether the process has ended or only the connection. */
    peer->health->ping_at = now;
    cache_wake_by(membership->cache, now);
    membership->changed = true;
    return true;
}

void health_set_returning(struct membership *membership, struct peer *peer, micros now) {
    struct peer_health *health = peer->health;
    health->state = PEER_RETURNING;
    health->gone = false;
    health->heard_at = health->returned_at = now;
    membership->changed = true;
    ping_soon(membership, peer, now);
}

void health_set_behind(struct membership *membership, struct peer *peer) {
    peer->health->state = PEER_RETURNING;
    membership->changed = true;
    LOG_WARN(membership->log,
             "node %s has missed a write, and takes no keys until it has caught up", peer->name);
}

void health_set_up(struct membership *membership, struct peer *peer, micros now) {
    peer->health->up_since = now;
    peer->health->state = PEER_UP;
    membership->changed = true;
    LOG_NOTE(membership->log, "node %s is up", peer->name);
}

void health_set_gone(struct membership *membership, struct peer *peer) {
    peer->health->gone = membership->changed = true;
}

void health_saw_reply(struct peer *peer, micros now) {
    if (peer_is_reachable(peer))
        peer->health->heard_at = GREATER(peer->health->heard_at, now);
}

void health_saw_ping(struct peer *peer, micros now) {
    peer->health->pinged_at = now;
}

void health_restart_count(struct membership *membership, micros now) {
    membership->health->counts_from = now;
    FOR_EACH_PEER (peer, membership)
        peer->health->heard_at = now;
    ping_all_soon(membership, now);
}

micros health_counts_from(const struct membership *membership) {
    return membership->health->counts_from;
}

void health_tick(struct membership *membership, micros now) {
    micros last = membership->health->ticked_at;
    membership->health->ticked_at = now;
    if (last && now > last + FROZEN_GAP) { /* the silence was this node's own */
        FOR_EACH_PEER (peer, membership)
            peer->health->heard_at = now;
    }
}

bool health_is_silent(const struct membership *membership, const struct peer *peer, micros now) {
    return now >= peer->health->heard_at + membership->settings.down_after;
}

bool health_has_been_back_long(const struct peer *peer, micros now) {
    return now >= peer->health->returned_at + LONGEST_RETURN;
}

/* An unlisted node that has only gone quiet may be a new member whose listing is yet to arrive. */
static bool has_pinged_lately(const struct membership *membership, const struct peer *peer,
                              micros now) {
    micros quiet = peer->health->gone ? 0 : 4 * membership->settings.down_after;
    return now < peer->health->pinged_at + 2 * REDIAL_INTERVAL + quiet;
}

bool health_is_expected(const struct membership *membership, const struct peer *peer, micros now) {
    return !peer->health->gone && !peer_has_left(peer) &&
           (peer->is_member || peer_is_reachable(peer) || has_pinged_lately(membership, peer, now));
}

bool health_is_given_up(const struct membership *membership, const struct peer *peer, micros now) {
    const struct peer_health *health = peer->health;
    if (peer->is_member || peer_is_reachable(peer))
        return false;
    return (health->gone && peer->status.leaving) || !has_pinged_lately(membership, peer, now);
}

bool health_may_complain(struct peer *peer, micros now) {
    if (now < peer->health->complained_at + COMPLAINT_INTERVAL)
        return false;
    peer->health->complained_at = now;
    return true;
}

bool health_take_ping(const struct membership *membership, struct peer *peer, micros now) {
    struct peer_health *health = peer->health;
    bool reachable = peer_is_reachable(peer);
    /* Those that are nearly due go along, so that a tick does not come for each peer. */
    micros early = reachable ? (micros)peer_count(membership) * MILLISECOND / 4 : 0;
    if (now + early < health->ping_at || now <= health->ping_sent)
        return false;
    health->ping_sent = now;
    health->ping_at = now + (reachable ? membership->settings.down_after / 4 : REDIAL_INTERVAL);
    return true;
}

micros health_next_check(const struct membership *membership, const struct peer *peer) {
    micros silent_at = peer->health->heard_at + membership->settings.down_after;
    return LESSER(peer->health->ping_at, peer_is_reachable(peer) ? silent_at : NEVER);
}

void ping_soon(const struct membership *membership, struct peer *peer, micros now) {
    struct peer_health *health = peer->health;
    /* In a partition each node's view changes once for every peer that it loses. Spacing the pings
     * by the cluster's size keeps them to about a thousand a second from each node. */
    micros earliest = health->ping_sent + (micros)peer_count(membership) * MILLISECOND;
    if (peer_is_reachable(peer)) {
        health->ping_at = LESSER(health->ping_at, GREATER(earliest, now));
        cache_wake_by(membership->cache, health->ping_at);
    }
}

void ping_all_soon(const struct membership *membership, micros now) {
    FOR_EACH_PEER (peer, membership)
        ping_soon(membership, peer, now);
}
