/* A value is let through if its giver made the write itself, before it read the value. That is the
 * usual case while a key changes owners, and without it the last write before a hand-off would be
 * lost. Only the latest peer to write a key is remembered; the writes of others block everyone. */
#include "cache/tombstones.h"

#include "base/ttl_map.h"

struct tombstone {
    struct ttl_item item; /* it lasts as long as any write blocks */
    micros own_until;
    struct peer_moment writer;
    micros writer_until;
    micros others_until;
};

struct tombstones {
    STRIPE_ALIGNED struct ttl_set set;
};

static struct ttl_set *set_of(const struct stripe *stripe) {
    return &stripe->group->tombstones[stripe->index].set;
}

struct tombstones *tombstones_new(const struct group *group) {
    struct tombstones *tombstones = allocate_aligned(stripe_count(group) * sizeof *tombstones);
    for (unsigned i = 0; tombstones && i < stripe_count(group); i++)
        ttl_map_init(&tombstones[i].set.map);
    return tombstones;
}

/* `present` is of the peer's present run. A write by an earlier one has reached every node by now,
 * or was never answered. */
static bool is_past(const struct peer_moment *moment, const struct peer_moment *present) {
    return moment->peer == present->peer &&
           (moment->incarnation != present->incarnation || moment->serial <= present->serial);
}

void tombstone_add(struct stripe *stripe, uint64_t hash, const struct effect *effect) {
    struct tombstone *tombstone = (struct tombstone *)ttl_set_add_item(
        set_of(stripe), sizeof *tombstone, hash, effect->tombstone_until);
    const struct peer_moment *writer = effect->writer;
    if (!tombstone)
        return;
    if (!writer) {
        tombstone->own_until = GREATER(tombstone->own_until, effect->tombstone_until);
        return;
    }
    if (writer->peer != tombstone->writer.peer)
        tombstone->others_until = tombstone->writer_until;
    if (writer->peer != tombstone->writer.peer || is_past(&tombstone->writer, writer))
        tombstone->writer = *writer;
    tombstone->writer_until = GREATER(tombstone->writer_until, effect->tombstone_until);
}

void tombstones_add_for_all(struct stripe *stripe, micros until) {
    set_of(stripe)->all_until = GREATER(set_of(stripe)->all_until, until);
}

void tombstones_expire(struct stripe *stripe, micros now) {
    ttl_set_expire(set_of(stripe), now);
}

bool tombstone_blocks(const struct stripe *stripe, uint64_t hash, const struct giver *giver,
                      micros now) {
    if (!ttl_set_has(set_of(stripe), hash, now))
        return false;
    if (!giver || now < set_of(stripe)->all_until)
        return true;
    const struct tombstone *tombstone =
        (struct tombstone *)ttl_map_find(&set_of(stripe)->map, hash, bytes_of(NULL, 0));
    return now < tombstone->others_until ||
           (now < tombstone->own_until && !giver->follows_own_writes) ||
           (now < tombstone->writer_until && !is_past(&tombstone->writer, &giver->moment));
}
