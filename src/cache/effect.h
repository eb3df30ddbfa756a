/* What a write on one node takes and gives, beside its key. */
#ifndef COVEY_CACHE_EFFECT_H
#define COVEY_CACHE_EFFECT_H

#include "base/buffer.h"
#include "cache/peers.h"

/* A peer that may hold a hot copy. */
struct holder {
    peer_id peer;
    micros until;
};

/* A point in one run of a node, whose serial rises with each of its writes. */
struct peer_moment {
    peer_id peer; /* NO_PEER is this node */
    uint64_t incarnation;
    uint64_t serial;
};

/* The writes that had reached a previous owner when it read the entries that it hands over: those
 * of each of these nodes, up to that point. */
struct giver {
    const struct peer_moment *reached_by;
    size_t count;
};

struct effect {
    /* In: until when no previous owner's value for the key is to be taken, or 0. A hand-off that
     * was on its way would otherwise undo the write. */
    micros tombstone_until;
    const struct peer_moment *writer; /* in: who applied the write and when, or NULL if unknown */
    /* Out, added to by each call: */
    bool leased;           /* some peer may hold a hot copy */
    struct buffer holders; /* of struct holder, one for each such peer; not filled in by a flush */
};

#endif
