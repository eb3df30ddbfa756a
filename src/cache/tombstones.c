/* A value is let through if its giver made the write itself, before it read the value. That is the
 * usual case while a key changes owners, and without it the last write before a hand-off would be
 * lost. Only the latest peer to write a key is remembered; the writes of others block everyone. */
#include "cache/tombstones.h"

#include "base/ttl_map.h"

struct tombstone {
    struct ttl_item item; /* it lasts as long as any write blocks, this node's own too */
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

static bool is_same_run(const struct peer_moment *one, const struct peer_moment *other) {
    return one->peer == other->peer && one->incarnation == other->incarnation;
}

/* A write by a peer's earlier run has reached every node by now, or was never answered. */
void tombstone_add(struct stripe *stripe, uint64_t hash, const struct effect *effect) {
    struct tombstone *tombstone = (struct tombstone *)ttl_set_add_item(
        set_of(stripe), sizeof *tombstone, hash, effect->tombstone_until);
    const struct peer_moment *writer = effect->writer;
    if (!tombstone || !writer)
        return;
    if (writer->peer != tombstone->writer.peer)
        tombstone->others_until = tombstone->writer_until;
    if (!is_same_run(writer, &tombstone->writer) || writer->serial > tombstone->writer.serial)
        tombstone->writer = *writer;
    tombstone->writer_until = GREATER(tombstone->writer_until, effect->tombstone_until);
}

void tombstones_add_for_all(struct stripe *stripe, micros until) {
    set_of(stripe)->all_until = GREATER(set_of(stripe)->all_until, until);
}

void tombstones_expire(struct stripe *stripe, micros now) {
    ttl_set_expire(set_of(stripe), now);
}

bool tombstone_blocks(const struct stripe *stripe, uint64_t hash, const struct peer_moment *giver,
                      micros now) {
    if (!ttl_set_has(set_of(stripe), hash, now))
        return false;
    if (!giver || now < set_of(stripe)->all_until)
        return true;
    const struct tombstone *tombstone =
        (struct tombstone *)ttl_map_find(&set_of(stripe)->map, hash, bytes_of(NULL, 0));
    bool wrote_first =
        is_same_run(giver, &tombstone->writer) && tombstone->writer.serial <= giver->serial;
    return now < tombstone->others_until || (now < tombstone->writer_until && !wrote_first);
}
