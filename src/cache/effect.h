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

/* A point in one run of a peer. Its serial rises with each write that it tells all nodes of. */
struct peer_moment {
    peer_id peer; /* NO_PEER if it is not known */
    uint64_t incarnation;
    uint64_t serial;
};

/* When a previous owner read the entry that it hands over. */
struct giver {
    struct peer_moment moment;
    bool follows_own_writes; /* this node's writes to the key had all ended by then */
};

struct effect {
    /* In: until when no previous owner's value for the key is to be taken, or 0. A hand-off that
     * was on its way would otherwise undo the write. */
    micros tombstone_until;
    const struct peer_moment *writer; /* in: when a peer applied the write; NULL for this node's */
    /* Out, added to by each call: */
    bool leased;           /* some peer may hold a hot copy */
    struct buffer holders; /* of struct holder, one for each such peer; not filled in by a flush */
};

#endif
