/* The writes that a peer has missed. They are kept as keys to drop, within a bound; past it, the
 * peer is owed a flush of the group. A peer takes no keys again until it has been paid.
 *
 * Pings say whom their sender owes. If it dies owing, those who heard it owe a flush in its place.
 */
#include "cluster/change.h"

#include "base/bounds.h"
#include "base/hash.h"
#include "base/ttl_map.h"
#include "cache/apply_write.h"

#include <stdlib.h>

#define MOST_MISSED_BYTES (16 * MIB) /* for all peers together */

struct missed_write {
    struct list link;
    struct group *group;
    struct ttl_map keys;
    bool whole_group;
    micros since;
};

static void forget_keys(struct cluster *cluster, struct missed_write *missed) {
    for (struct ttl_item *item; (item = ttl_map_expired(&missed->keys, NEVER));) {
        cluster->missed_bytes -= sizeof *item + item->keyed.key.size;
        ttl_map_remove(&missed->keys, item);
    }
}

static void record_free(struct cluster *cluster, struct missed_write *missed) {
    forget_keys(cluster, missed);
    list_remove(&missed->link);
    free(missed);
}

static struct missed_write *record_for(struct peer *peer, struct group *group) {
    LIST_EACH (at, &peer->missed_writes) {
        if (OWNER_OF(at, struct missed_write, link)->group == group)
            return OWNER_OF(at, struct missed_write, link);
    }
    struct missed_write *missed = malloc(sizeof *missed);
    if (missed) {
        *missed = (struct missed_write){.group = group, .since = NEVER};
        ttl_map_init(&missed->keys);
        list_append(&peer->missed_writes, &missed->link);
    }
    return missed;
}

static bool record_key(struct cluster *cluster, struct missed_write *missed, covey_bytes key) {
    uint64_t hash = hash_bytes(key, cluster->incarnation);
    if (ttl_map_find(&missed->keys, hash, key))
        return true;
    if (missed->keys.map.count >= LIMIT_KEYS || cluster->missed_bytes >= MOST_MISSED_BYTES ||
        !ttl_map_add(&missed->keys, sizeof(struct ttl_item), hash, key))
        return false;
    cluster->missed_bytes += sizeof(struct ttl_item) + key.size;
    return true;
}

void missed_writes_add(struct cluster *cluster, struct peer *peer, struct group *group,
                       const covey_bytes *keys, size_t key_count, micros since) {
    cluster->news |= !has_missed_writes(peer) || is_reachable(peer);
    struct missed_write *missed = record_for(peer, group);
    if (!missed) {
        peer->missed_everything = true;
        return;
    }
    missed->since = LESSER(missed->since, since);
    missed->whole_group |= key_count == 0;
    for (size_t i = 0; i < key_count && !missed->whole_group; i++)
        missed->whole_group = !record_key(cluster, missed, keys[i]);
    if (missed->whole_group)
        forget_keys(cluster, missed);
}

/* The change of dropping what is owed, or NULL when out of memory. */
static struct change *change_for(struct cluster *cluster, const struct missed_write *missed) {
    covey_bytes *keys = calloc(missed->keys.map.count + 1, sizeof *keys);
    if (!keys)
        return NULL;
    struct write write = {.group = missed->group,
                          .kind = missed->whole_group ? WRITE_FLUSH : WRITE_DELETE,
                          .keys = keys};
    LIST_EACH (at, &missed->keys.order)
        keys[write.key_count++] = OWNER_OF(at, struct ttl_item, link)->keyed.key;
    struct change *change = change_new(cluster, &write, missed->since);
    free(keys);
    return change;
}

static void replay(struct cluster *cluster, struct deferred_work *work, struct peer *peer,
                   struct missed_write *missed) {
    struct change *change = change_for(cluster, missed);
    if (!change)
        return;
    change_start(change);
    struct part *part = part_whole(change);
    if (part) {
        record_free(cluster, missed); /* a failure adds it again */
        invalidate_late(part, work, peer);
    }
    change_release(change, work);
}

void replay_missed_writes(struct cluster *cluster, struct deferred_work *work, struct peer *peer) {
    if (peer->replays > 0 || work->now < peer->replay_at)
        return;
    if (peer->missed_everything) {
        peer->missed_everything = false;
        for (struct group *group = NULL; (group = cache_next_group(cluster->cache, group));)
            missed_writes_add(cluster, peer, group, NULL, 0, 0 /* nobody knows since when */);
        /* Memory is still short. Without a pause, cluster_settle would come straight back. */
        if (peer->missed_everything)
            peer->replay_at = work->now + REPLAY_RETRY;
    }
    LIST_EACH (at, &peer->missed_writes) {
        if (work->now >= peer->replay_at)
            replay(cluster, work, peer, OWNER_OF(at, struct missed_write, link));
    }
}

void missed_writes_forget(struct cluster *cluster, struct peer *peer) {
    LIST_EACH (at, &peer->missed_writes)
        record_free(cluster, OWNER_OF(at, struct missed_write, link));
}

void flush_everything(struct deferred_work *work) {
    for (struct group *group = NULL; (group = cache_next_group(work->cache, group));)
        cache_flush(work, group, &(struct effect){0});
}

void missed_writes_inherit(struct cluster *cluster, struct deferred_work *work, struct peer *dead) {
    LIST_EACH (at, &cluster->peers) {
        if (peer_will_replay(dead, PEER_AT(at)->name))
            PEER_AT(at)->missed_everything = cluster->news = true;
    }
    if (peer_will_replay(dead, cluster->name))
        flush_everything(work);
    dead->replays_to_anyone = false;
    covey_names_destroy(dead->replays_to);
    dead->replays_to = NULL;
}
