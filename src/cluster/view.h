/* Where keys go, as this node sees it. A published view is read under any stripe's lock, or the
 * cluster's, and is not changed until cache_reroute has been through every stripe. */
#ifndef COVEY_CLUSTER_VIEW_H
#define COVEY_CLUSTER_VIEW_H

#include "cache/peers.h"
#include "membership/ring.h"

#include <stdatomic.h>

struct slot {
    peer_id peer;        /* NO_PEER is this node */
    atomic_bool holding; /* it may have entries that are now another node's */
    double share;
};

/* A member list and its ring. Its references are counted under the cluster's lock. */
struct placement {
    unsigned references;
    struct member *members; /* in order of name */
    struct slot *slots;     /* one for each member */
    size_t count;
    atomic_bool anyone_holding;
    unsigned ring_points;
    uint64_t digest; /* the same on nodes whose rings are the same */
    struct ring ring;
};

/* With one reference, and no peers in the seats yet. */
covey_status placement_new(const struct member *members, size_t count, unsigned ring_points,
                           struct placement **placement, covey_error *error);
struct placement *placement_retain(struct placement *placement); /* both take NULL */
void placement_release(struct placement *placement);

/* A placement, and which of its members are taking keys. */
struct routing {
    struct placement *placement; /* NULL before there are members */
    size_t live_count;
    uint8_t live[MOST_MEMBERS / 8];
};

static inline bool routing_is_live(const struct routing *routing, size_t member) {
    return routing->live[member / 8] >> member % 8 & 1;
}

/* The first live member on the ring from the key on: its owner, or the stand-in. NULL if none is
 * live, in which case this node serves the key itself. */
const struct slot *routing_slot(const struct routing *routing, covey_bytes key);

static inline peer_id routing_peer(const struct routing *routing, covey_bytes key) {
    const struct slot *slot = routing_slot(routing, key);
    return slot ? slot->peer : NO_PEER;
}

/* Which keys this node may keep; phase.c says why. */
enum keep_rule {
    KEEP_OWN,
    KEEP_AS_LEASED, /* those that were its own when it last made promises */
    KEEP_ANY,
};

struct view {
    struct routing now;
    enum keep_rule keep_rule;
    struct routing leased;    /* with KEEP_AS_LEASED */
    struct placement *former; /* the list before the last change, until the cluster settles */
};

/* These count the view's references to its placements. */
void view_retain(struct view *view);
void view_release(struct view *view);

struct route view_route(const struct view *view, covey_bytes key, bool from_peer);

#endif
