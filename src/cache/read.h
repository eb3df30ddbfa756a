/* The read path. */
#ifndef COVEY_CACHE_READ_H
#define COVEY_CACHE_READ_H

#include "base/timers.h"
#include "cache/peers.h"

/* A read that may have to wait. It is parked as data, and holds no thread. */
struct read {
    struct task done; /* the caller sets `run`, which is called exactly once, from some turn */
    struct group *group;
    covey_bytes key;
    peer_id peer; /* a peer that would like a lease, or NO_PEER */
    bool from_peer;
    bool must_not_wait;    /* it found the group full, and was let in only in case it was a hit */
    uint64_t version;      /* of the peer's earlier answer, or 0 */
    struct timer deadline; /* the caller sets `due` */
    /* Optional: told when the flight that it waits for is detached. It runs under the stripe's
     * lock, so it must only queue its work. */
    void (*overtaken)(struct read *read, struct deferred_work *work);

    struct answer answer; /* for `done`, which owns it */
    uint64_t hash;
};

/* Makes the hits that follow on these keys, at most PREFETCH_KEYS, faster. */
void cache_prefetch(struct group *group, const covey_bytes *keys, size_t count);

/* Answers a client from memory if it can, allocating nothing. Otherwise it returns false and counts
 * nothing, and the caller goes on to cache_read. */
bool cache_hit(struct deferred_work *work, struct group *group, covey_bytes key,
               struct answer *answer);

/* Answers by the deadline, from memory, the owner or the source. The read and its key are the
 * cache's until `done` runs. */
void cache_read(struct deferred_work *work, struct read *read);

#endif
