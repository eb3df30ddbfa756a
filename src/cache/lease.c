/* Who holds hot copies of this node's keys. The record outlives the entry, since evicting a key
 * here does not end the copies. A write leaves it too, until the holder confirms the recall: a
 * second write must wait for that holder just as the first does. */
#include "cache/lease.h"

#include "base/ttl_map.h"

#include <stdlib.h>

enum { LEASE_SHARE = 16 }; /* the records may take this fraction of the group's memory */

struct grant {
    struct grant *next;
    struct holder holder;
    uint64_t number;
};

struct lease {
    struct ttl_item item;
    struct grant *grants;
};

struct lease_stripe {
    STRIPE_ALIGNED struct ttl_map by_key;
};

struct leases {
    atomic_size_t bytes;
    atomic_uint_least64_t last_number;
    struct lease_stripe stripes[];
};

static struct ttl_map *leases_of(const struct stripe *stripe) {
    return &stripe->group->leases->stripes[stripe->index].by_key;
}

struct leases *leases_new(const struct group *group) {
    struct leases *leases =
        allocate_aligned(sizeof *leases + stripe_count(group) * sizeof(struct lease_stripe));
    for (unsigned i = 0; leases && i < stripe_count(group); i++)
        ttl_map_init(&leases->stripes[i].by_key);
    return leases;
}

/* Every grant is charged for its key's record as well, which errs on the safe side. */
static size_t cost_of(covey_bytes key) {
    return allocation_cost(sizeof(struct grant)) + allocation_cost(sizeof(struct lease) + key.size);
}

static void charge(struct group *group, int64_t bytes) {
    group->leases->bytes += (size_t)bytes;
    store_charge(group->store, bytes, 0);
}

static struct grant **grant_of(struct lease *lease, peer_id peer) {
    struct grant **at = &lease->grants;
    while (*at && (*at)->holder.peer != peer)
        at = &(*at)->next;
    return at;
}

static void withdraw(struct stripe *stripe, struct lease *lease, struct grant **at) {
    struct grant *grant = *at;
    *at = grant->next;
    free(grant);
    charge(stripe->group, -(int64_t)cost_of(lease->item.keyed.key));
}

micros lease_grant(struct stripe *stripe, uint64_t hash, covey_bytes key, peer_id peer, micros now,
                   micros expires) {
    struct group *group = stripe->group;
    micros term = LESSER(policy_of(stripe)->hot_lease, expires - now);
    struct lease *lease = (struct lease *)ttl_map_find(leases_of(stripe), hash, key);
    bool is_new = !lease || !*grant_of(lease, peer);
    if (term <= 0 ||
        (is_new && group->leases->bytes + cost_of(key) > policy_of(stripe)->memory / LEASE_SHARE))
        return 0;
    if (!lease)
        lease = (struct lease *)ttl_map_add(leases_of(stripe), sizeof *lease, hash, key);
    if (!lease)
        return 0;
    struct grant **at = grant_of(lease, peer);
    if (!*at) {
        *at = calloc(1, sizeof **at);
        if (!*at)
            return 0;
        charge(group, (int64_t)cost_of(key));
    }
    micros until = now + term + term / 64; /* in case the holder's clock runs slow */
    (*at)->holder = (struct holder){peer, GREATER(until, (*at)->holder.until)};
    (*at)->number = ++group->leases->last_number;
    ttl_map_renew(leases_of(stripe), &lease->item, until);
    return term;
}

static void add_holder(struct buffer *holders, struct holder holder) {
    struct holder *known = (struct holder *)(void *)holders->data;
    for (size_t i = 0; i < holders->size / sizeof holder; i++) {
        if (known[i].peer == holder.peer) {
            known[i].until = GREATER(known[i].until, holder.until);
            return;
        }
    }
    buffer_append(holders, &holder, sizeof holder);
}

void lease_holders(struct stripe *stripe, uint64_t hash, covey_bytes key, micros now,
                   struct effect *effect) {
    const struct lease *lease = (struct lease *)ttl_map_find(leases_of(stripe), hash, key);
    for (const struct grant *grant = lease ? lease->grants : NULL; grant; grant = grant->next) {
        if (now < grant->holder.until) {
            effect->leased = true;
            add_holder(&effect->holders, grant->holder);
        }
    }
}

bool leases_exist(const struct stripe *stripe) {
    return leases_of(stripe)->map.count > 0;
}

void leases_expire(struct stripe *stripe, micros now) {
    for (struct ttl_item *item; (item = ttl_map_expired(leases_of(stripe), now));) {
        struct lease *lease = (struct lease *)item;
        while (lease->grants)
            withdraw(stripe, lease, &lease->grants);
        ttl_map_remove(leases_of(stripe), item);
    }
}

uint64_t leases_last(const struct group *group) {
    return group->leases->last_number;
}

void lease_forget(struct stripe *stripe, uint64_t hash, covey_bytes key, peer_id peer,
                  uint64_t last_lease) {
    struct lease *lease = (struct lease *)ttl_map_find(leases_of(stripe), hash, key);
    struct grant **at = lease ? grant_of(lease, peer) : NULL;
    if (at && *at && (*at)->number <= last_lease)
        withdraw(stripe, lease, at);
    if (lease && !lease->grants)
        ttl_map_remove(leases_of(stripe), &lease->item);
}
