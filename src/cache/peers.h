/* Where the cache meets the cluster. */
#ifndef COVEY_CACHE_PEERS_H
#define COVEY_CACHE_PEERS_H

#include "cache/cache.h"
#include "store/store.h"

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
    peer_id peer;   /* the owner; with ROUTE_HERE, a previous owner worth asking, if any */
    bool foreign;   /* a peer's request for a key that this node takes to be another's */
    bool may_lease; /* a hot copy may be asked for */
};

/* A question to a peer about one key. */
struct peer_read {
    struct list link; /* for whoever has the ask */
    struct group *group;
    covey_bytes key;
    peer_id peer;
    bool peek; /* only what is in memory, and no load */
    bool wants_lease;
    uint64_t version; /* of an earlier answer, or 0 */
    micros sent;
    micros deadline;
};

struct cache_peers {
    /* Runs under a stripe's lock. A peer's request is never routed to another peer. */
    struct route (*route)(void *context, covey_bytes key, bool from_peer);
    /* Sends the asks, leaving the list empty, and gives each back to cache_answered once. */
    void (*peer_read)(void *context, struct deferred_work *work, struct list *peer_reads);
    /* A route has said `foreign`. */
    void (*foreign)(void *context, struct deferred_work *work);
    void *context;
};

/* Once, before any read. */
void cache_set_peers(struct cache *cache, const struct cache_peers *peers);

/* Takes back an ask. `answer` is borrowed; it is NULL if the peer was lost, and the key's readers
 * are then routed anew. An answer that is `overtaken` is only a notice, and leaves the ask out. */
void cache_answered(struct deferred_work *work, struct peer_read *peer_read,
                    const struct answer *answer);

/* Routes have changed: held reads are tried again, hot copies are dropped and stamps are void. It
 * takes each stripe's lock, so afterwards no call of `route` that began before is running. */
void cache_reroute(struct deferred_work *work);

/* Detaches the flights of keys that `route` does not keep here. */
void cache_detach_foreign(struct deferred_work *work);

struct store *group_store(struct group *group);

/* A fresh entry for a new owner that asks; false if there is none. */
bool cache_peek(const struct deferred_work *work, struct group *group, covey_bytes key,
                struct answer *answer);

/* Takes over an entry from a previous owner, unless the key is here already or is barred by a
 * recent write. Only a `warm` entry may evict others. The entry is borrowed. */
void cache_accept(struct deferred_work *work, struct group *group, covey_value *entry, bool warm);

#endif
