/* What the cache needs from the cluster. */
#ifndef COVEY_CACHE_PEERS_H
#define COVEY_CACHE_PEERS_H

#include "base/bytes.h"
#include "cache/work.h"

struct group;

/* A number that the cluster gives each peer and never reuses. */
typedef uint32_t peer_id;
#define NO_PEER ((peer_id)0)

enum route_kind {
    ROUTE_HERE, /* every write to the key reaches this node, so it may load and keep the key */
    ROUTE_PEER,
    ROUTE_HOLD, /* here, but not yet: wait for cache_reroute */
};

struct route {
    enum route_kind kind;
    peer_id peer;    /* the owner; with ROUTE_HERE, a previous owner worth asking, if any */
    bool foreign;    /* a peer's request for a key that this node takes to be another's */
    bool is_parting; /* it is foreign, and this node is leaving: what it stored now would be lost */
    bool keeps_nothing; /* with ROUTE_HERE: a write could miss this node, so it only loads */
    bool may_lease;     /* a hot copy may be asked for */
};

/* A question to a peer about one key. The cluster may use `link`, and only reads the rest. */
struct peer_read {
    struct list link;
    struct group *group;
    covey_bytes key;
    uint64_t hash;
    peer_id peer;
    bool peek; /* only what is in memory, and no load */
    bool wants_lease;
    bool is_repeat;   /* as in a read */
    micros hold;      /* of a claim, or 0 */
    uint64_t version; /* of an earlier answer, or 0 */
    micros sent;
    micros deadline;
};

struct cache_peers {
    /* Runs under a stripe's lock. A peer's request is never routed to another peer. */
    struct route (*route)(void *context, covey_bytes key, bool from_peer);
    /* Runs under a stripe's lock, and the name lasts until that is released. */
    const char *(*owner)(void *context, covey_bytes key);
    /* Sends the reads, leaving the list empty, and gives each back to cache_answered once. */
    void (*send_reads)(void *context, struct deferred_work *work, struct list *peer_reads);
    /* A route has said `foreign`. */
    void (*foreign)(void *context, struct deferred_work *work);
    void *context;
};

#endif
