/* A tombstone records which nodes have written the key, and their serials then. It lets a value
 * through if its giver knew, when it read the value, that all those writes had reached it. That is
 * the usual case, and without it every write made while a key changes owners would be lost. */
#include "cache/tombstones.h"

#include "base/ttl_map.h"

#include <stdlib.h>

enum { MOST_WRITERS = 64, MOST_IN_STRIPE = 2048 };

struct writes {
    struct writer {
        struct peer_moment latest;
        micros until;
    } * writers;
    size_t count;
    micros others_until; /* those of writers that are unknown, or found no place */
};

struct tombstone {
    struct ttl_item item; /* by hash alone */
    struct writes writes;
};

struct tombstones {
    STRIPE_ALIGNED struct ttl_map by_hash;
    struct writes to_all; /* flushes, and the writes that found no room for a tombstone */
};

static struct tombstones *tombstones_of(const struct stripe *stripe) {
    return &stripe->group->tombstones[stripe->index];
}

struct tombstones *tombstones_new(const struct group *group) {
    struct tombstones *tombstones = allocate_aligned(stripe_count(group) * sizeof *tombstones);
    for (unsigned i = 0; tombstones && i < stripe_count(group); i++)
        ttl_map_init(&tombstones[i].by_hash);
    return tombstones;
}

void tombstones_destroy(struct tombstones *tombstones, const struct group *group) {
    for (unsigned i = 0; tombstones && i < stripe_count(group); i++)
        free(tombstones[i].to_all.writers);
    free(tombstones);
}

static struct tombstone *find(const struct stripe *stripe, uint64_t hash) {
    return (struct tombstone *)ttl_map_find(&tombstones_of(stripe)->by_hash, hash,
                                            bytes_of(NULL, 0));
}

/* `present` is of the node's present run. A write by an earlier one has reached every node by now,
 * or was never answered. */
static bool is_past(const struct peer_moment *moment, const struct peer_moment *present) {
    return moment->peer == present->peer &&
           (moment->incarnation != present->incarnation || moment->serial <= present->serial);
}

static struct writer *add_writer(struct writes *writes) {
    struct writer *writers = realloc(writes->writers, (writes->count + 1) * sizeof *writers);
    if (!writers)
        return NULL;
    writes->writers = writers;
    return &writers[writes->count++];
}

static struct writer *evict_oldest_writer(struct writes *writes) {
    struct writer *oldest = writes->writers;
    for (size_t i = 1; i < writes->count; i++) {
        if (writes->writers[i].until < oldest->until)
            oldest = &writes->writers[i];
    }
    writes->others_until = GREATER(writes->others_until, oldest->until);
    return oldest;
}

/* NULL when out of memory. */
static struct writer *place_for(struct writes *writes, peer_id peer) {
    for (size_t i = 0; i < writes->count; i++) {
        if (writes->writers[i].latest.peer == peer)
            return &writes->writers[i];
    }
    struct writer *place =
        writes->count < MOST_WRITERS ? add_writer(writes) : evict_oldest_writer(writes);
    if (place)
        *place = (struct writer){.latest.peer = peer};
    return place;
}

static void record(struct writes *writes, const struct effect *effect) {
    struct writer *writer = effect->writer ? place_for(writes, effect->writer->peer) : NULL;
    if (!writer) {
        writes->others_until = GREATER(writes->others_until, effect->tombstone_until);
        return;
    }
    if (is_past(&writer->latest, effect->writer))
        writer->latest = *effect->writer;
    writer->until = GREATER(writer->until, effect->tombstone_until);
}

void tombstone_add(struct stripe *stripe, uint64_t hash, const struct effect *effect) {
    struct ttl_map *by_hash = &tombstones_of(stripe)->by_hash;
    struct tombstone *tombstone = find(stripe, hash);
    if (!tombstone && by_hash->map.count < MOST_IN_STRIPE)
        tombstone =
            (struct tombstone *)ttl_map_add(by_hash, sizeof *tombstone, hash, bytes_of(NULL, 0));
    if (tombstone)
        ttl_map_renew(by_hash, &tombstone->item, effect->tombstone_until);
    record(tombstone ? &tombstone->writes : &tombstones_of(stripe)->to_all, effect);
}

void tombstones_add_for_all(struct stripe *stripe, const struct effect *effect) {
    record(&tombstones_of(stripe)->to_all, effect);
}

void tombstones_expire(struct stripe *stripe, micros now) {
    struct tombstones *tombstones = tombstones_of(stripe);
    for (struct ttl_item *item; (item = ttl_map_expired(&tombstones->by_hash, now));) {
        /* It must still block for a thread that read the clock earlier and then stalled. */
        tombstones->to_all.others_until = GREATER(tombstones->to_all.others_until, item->until);
        free(((struct tombstone *)item)->writes.writers);
        ttl_map_remove(&tombstones->by_hash, item);
    }
}

static bool has_reached(const struct peer_moment *write, const struct giver *giver) {
    for (size_t i = 0; giver && i < giver->count; i++) {
        if (is_past(write, &giver->reached_by[i]))
            return true;
    }
    return false;
}

static bool block(const struct writes *writes, const struct giver *giver, micros now) {
    for (size_t i = 0; i < writes->count; i++) {
        const struct writer *each = &writes->writers[i];
        if (now < each->until && !has_reached(&each->latest, giver))
            return true;
    }
    return now < writes->others_until;
}

bool tombstone_blocks(const struct stripe *stripe, uint64_t hash, const struct giver *giver,
                      micros now) {
    const struct tombstone *tombstone = find(stripe, hash);
    return block(&tombstones_of(stripe)->to_all, giver, now) ||
           (tombstone && block(&tombstone->writes, giver, now));
}
