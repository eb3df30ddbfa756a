/* The inside of a cache, for the files of src/cache alone. A function that takes a stripe needs
 * that stripe's lock. */
#ifndef COVEY_CACHE_GROUP_H
#define COVEY_CACHE_GROUP_H

#include "base/ttl_map.h"
#include "cache/apply_write.h"
#include "cache/read.h"

#include <stdalign.h>

#define TOO_MANY_WAITING "too many requests are waiting in group %s"

enum { VERSION_SLOTS = 64, RATE_SLOTS = 128 };

/* How often one of another node's keys has been asked for lately. */
struct rate {
    uint16_t fingerprint;
    uint16_t count;
};

/* What a group keeps beside one shard of its store, under that shard's lock. */
struct stripe {
    alignas(64) struct shard *shard;
    struct group *group;
    struct counters counters;

    struct keymap flights; /* the singleflight table: loads that a new reader may join */
    struct list flight_list;
    struct keymap fetches;
    struct list held;        /* reads with ROUTE_HOLD */
    struct timers deadlines; /* of every waiting read */

    struct ttl_map copies;     /* this node's hot copies */
    struct ttl_map leases;     /* other nodes' hot copies */
    struct ttl_set tombstones; /* recently written, so not to be taken from a previous owner */
    struct ttl_set backoff;    /* recently failed to refresh, so not to be tried again yet */

    uint64_t recalls; /* counts recalls of all copies, which spoil every fetch in flight */
    uint64_t random;
    uint32_t writes[VERSION_SLOTS];
    micros rates_until;
    struct rate rates[RATE_SLOTS];
};

struct group {
    struct cache *cache;
    _Atomic(struct group *) next;
    char *name;
    size_t name_size;
    atomic_bool open;
    struct store *store;
    struct group_settings settings; /* changed under every stripe's lock, read under any */

    alignas(64) atomic_size_t waiting_bytes;
    atomic_size_t pinned_bytes;
    atomic_size_t hot_bytes;
    atomic_size_t hot_entries;
    atomic_size_t lease_bytes;
    atomic_uint hot_threshold; /* the gets within one lease that earn a key a copy */
    atomic_bool hot_full;
    atomic_uint_least64_t last_lease;

    struct stripe stripes[];
};

struct cache {
    struct cache_host host;
    struct cache_peers peers;
    unsigned stripe_count;
    uint64_t seed;
    uint64_t first_version;
    _Atomic(struct group *) groups;
    atomic_bool stopping;
    _Atomic(micros) alarm;
    micros next_upkeep;
    atomic_bool untidy; /* a store has work that should not wait for the next upkeep */
};

static inline struct stripe *stripe_lock_at(struct group *group, unsigned index) {
    shard_lock(group->stripes[index].shard);
    return &group->stripes[index];
}

static inline struct stripe *stripe_lock(struct group *group, uint64_t hash) {
    return stripe_lock_at(group, store_shard_index(group->store, hash));
}

static inline void stripe_unlock(struct stripe *stripe) {
    shard_unlock(stripe->shard);
}

static inline const struct policy *policy_of(const struct stripe *stripe) {
    return &stripe->group->settings.policy;
}

static inline void count(struct stripe *stripe, enum counter counter) {
    stripe->counters.values[counter]++;
}

static inline uint32_t *writes_to(struct stripe *stripe, uint64_t hash) {
    return &stripe->writes[hash % VERSION_SLOTS];
}

static inline struct route route_of(const struct stripe *stripe, covey_bytes key, bool from_peer) {
    const struct cache_peers *peers = &stripe->group->cache->peers;
    return peers->route(peers->context, key, from_peer);
}

/* group.c */

void group_destroy(struct group *group);
/* Lets go of the copies, leases and marks that have lapsed. */
void stripe_tidy(struct stripe *stripe, micros now);

/* entries.c: what is in the store */

/* The entry if it is of any use, even stale, without a new reference. */
covey_value *entries_find(struct deferred_work *work, struct stripe *stripe, uint64_t hash,
                          covey_bytes key);
/* The answer that an entry gives at `now`, with its own reference. */
struct answer entries_answer(covey_value *entry, micros now);
/* When something stored now expires. `ttl` may be TTL_OF_GROUP. */
micros entries_expiry(struct stripe *stripe, micros now, micros ttl);
bool entries_can_keep(const struct policy *policy, size_t key_size, size_t value_size);
void entries_drop(struct stripe *stripe, uint64_t hash, covey_bytes key);
/* cache_accept, short of the trim. True if the entry was taken. */
bool entries_take_over(struct deferred_work *work, struct stripe *stripe, uint64_t hash,
                       covey_value *entry, bool warm);
/* These two are called with no stripe's lock held. */
void entries_trim(struct deferred_work *work, struct group *group, size_t added);
bool entries_tidy(struct deferred_work *work, struct group *group);

/* read.c: waiting reads */

/* Answers each waiting read from memory, or moves it to the list that it should now wait in. */
void reads_place(struct deferred_work *work, struct stripe *stripe, struct list *reads);
/* Gives a waiting read its answer, which it takes over. */
void read_finish(struct deferred_work *work, struct stripe *stripe, struct read *read,
                 struct answer answer);
/* Gives each a share of the answer. */
void reads_finish(struct deferred_work *work, struct stripe *stripe, struct list *reads,
                  const struct answer *answer);
/* Ends the reads whose deadline is at or before `due`. */
void reads_expire(struct deferred_work *work, struct stripe *stripe, micros due);
/* The stored answer that may take the place of a failed load's; false if there is none. */
bool read_fallback(struct deferred_work *work, struct stripe *stripe, uint64_t hash,
                   covey_bytes key, struct answer *answer);

/* flight.c: loads on the owner */

/* The waiters of the key's flight, or NULL if there is none to join. */
struct list *flight_waiters(struct stripe *stripe, uint64_t hash, covey_bytes key);
/* Starts a flight, which asks `previous` first unless that is NO_PEER. NULL if there is no room. */
struct list *flight_start(struct deferred_work *work, struct stripe *stripe, uint64_t hash,
                          covey_bytes key, peer_id previous);
void flight_detach(struct deferred_work *work, struct stripe *stripe, uint64_t hash,
                   covey_bytes key);
void flights_detach(struct deferred_work *work, struct stripe *stripe, bool only_foreign);
/* These two are called with no stripe's lock held. */
void flight_peeked(struct deferred_work *work, struct peer_read *peer_read,
                   const struct answer *answer);
void flights_submit(struct deferred_work *work);

/* fetch.c: fetches from the owner */

/* The list in which a new reader waits for the owner's answer. NULL if there is no room. */
struct list *fetch_join(struct deferred_work *work, struct stripe *stripe, uint64_t hash,
                        covey_bytes key);
/* Fetches in the background to renew a hot copy. */
void fetch_renew(struct deferred_work *work, struct stripe *stripe, uint64_t hash, covey_bytes key);
void fetch_spoil(struct stripe *stripe, uint64_t hash, covey_bytes key);
/* These two are called with no stripe's lock held. */
void fetch_answered(struct deferred_work *work, struct peer_read *peer_read,
                    const struct answer *answer);
void fetches_send(struct deferred_work *work);

/* hot.c: this node's copies of other nodes' keys */

void hot_count(struct stripe *stripe, uint64_t hash, micros now);
bool hot_is_wanted(const struct stripe *stripe, uint64_t hash);
/* False if there is no copy whose lease still runs. */
bool hot_answer(struct deferred_work *work, struct stripe *stripe, uint64_t hash, covey_bytes key,
                struct answer *answer);
/* Keeps a share of the answer if there is room. Returns the bytes added. */
size_t hot_keep(struct stripe *stripe, uint64_t hash, covey_bytes key, const struct answer *answer,
                micros sent);
void hot_recall(struct stripe *stripe, uint64_t hash, covey_bytes key);
void hot_recall_all(struct stripe *stripe);
void hot_tidy(struct stripe *stripe, micros now);
/* Sets how hot a key must be. It needs no lock. */
void hot_adjust(struct group *group, const struct policy *policy);

/* lease.c: other nodes' copies of this node's keys */

/* How long `peer` may keep a copy of something that expires then; 0 if it may not. */
micros lease_grant(struct stripe *stripe, uint64_t hash, covey_bytes key, peer_id peer, micros now,
                   micros expires);
void lease_holders(struct stripe *stripe, uint64_t hash, covey_bytes key, micros now,
                   struct effect *effect);
void leases_tidy(struct stripe *stripe, micros now);

/* write.c */

/* Voids every stamp that the stripe has given out. */
void versions_void(struct stripe *stripe);

#endif
