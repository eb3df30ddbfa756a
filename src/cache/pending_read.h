/* A read that may have to wait. It is parked as data, and holds no thread. */
#ifndef COVEY_CACHE_PENDING_READ_H
#define COVEY_CACHE_PENDING_READ_H

#include "base/timers.h"
#include "cache/answer.h"
#include "cache/peers.h"

struct flight;

struct read {
    /* Set by the caller, before cache_read: */
    struct task done; /* `run` is called exactly once, from some thread's work_finish */
    struct group *group;
    covey_bytes key;
    micros hold;           /* for a claim: how long a token is to hold it; else 0 */
    uint64_t version;      /* of the peer's earlier answer, or 0 */
    struct timer deadline; /* only `due`, which the cache may change while the read waits */
    /* Optional: told when the flight that it waits for is detached. It runs under the stripe's
     * lock, so it must only queue its work. */
    void (*overtaken)(struct read *read, struct deferred_work *work);
    peer_id peer; /* a peer that would like a lease, or NO_PEER; read.c may clear it */
    bool from_peer;
    bool is_repeat;     /* the owner has told this claim to ask again; fetch.c sets it too */
    bool must_not_wait; /* it found the group full, and was let in only in case it was a hit */

    /* Set by read.c, waiters.c and flight.c: */
    bool is_waiting;
    bool owner_lacks_group; /* fetch.c sets this one */
    bool has_peeked;        /* a claim's key was not found at the previous owner */
    uint64_t hash;
    micros last_deadline;  /* the caller's; with `stale_wait`, `deadline` is due before it */
    struct flight *flight; /* that it waits for, or NULL */
    struct answer answer;  /* for `done`, which owns it */
};

#endif
