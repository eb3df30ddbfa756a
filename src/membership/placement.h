/* A member list with its ring, and which member a key goes to. */
#ifndef COVEY_MEMBERSHIP_PLACEMENT_H
#define COVEY_MEMBERSHIP_PLACEMENT_H

#include "cache/peers.h"
#include "membership/ring.h"

#include <stdatomic.h>

struct slot {
    peer_id peer;        /* NO_PEER is this node; cluster/set_members.c sets it */
    atomic_bool holding; /* it may have others' entries; cluster/ownership.c sets it */
    double share;
};

/* Its references are counted under the cluster's lock. Once it is in force, only `holding` and
 * `anyone_holding` change. */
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

/* With one reference, and no peers in the slots yet. */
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

static inline void routing_set_live(struct routing *routing, size_t member) {
    routing->live[member / 8] |= (uint8_t)(1U << member % 8);
    routing->live_count++;
}

/* The first live member on the ring from the key on: its owner, or the stand-in. NULL if none is
 * live, in which case this node serves the key itself. */
const struct slot *routing_slot(const struct routing *routing, covey_bytes key);

static inline peer_id routing_peer(const struct routing *routing, covey_bytes key) {
    const struct slot *slot = routing_slot(routing, key);
    return slot ? slot->peer : NO_PEER;
}

#endif
