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

struct effect {
    /* In: until when no previous owner's value for the key is to be taken, or 0. A hand-off that
     * was on its way would otherwise undo the write. */
    micros tombstone_until;
    /* Out, added to by each call: */
    bool leased;           /* some peer may hold a hot copy */
    struct buffer holders; /* of struct holder, one for each such peer; not filled in by a flush */
};

#endif
