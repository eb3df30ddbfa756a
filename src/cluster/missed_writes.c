#include "cluster/missed_writes.h"

#include "base/bounds.h"
#include "base/hash.h"
#include "base/ttl_map.h"
#include "cache/cache.h"
#include "cluster/ownership_lease.h"
#include "membership/health.h"

#include <stdlib.h>

#define MOST_MISSED_BYTES (16 * MIB) /* for all peers together */
#define REPLAY_RETRY (250 * MILLISECOND)

struct missed_writes {
    size_t bytes;
    uint64_t peers_added;
    micros wrote_at;
};

struct peer_missed_writes {
    struct list records;
    bool everything;  /* it is to flush every group */
    bool as_reported; /* has_missed_writes, at the last missed_writes_take_change */
    unsigned replays; /* under way */
    micros replay_at;
    micros everything_since;
    micros as_stranger_at;
};

struct missed_write {
    struct list link;
    struct group *group;
    struct ttl_map keys;
    bool whole_group;
    micros since;
};

#define RECORD_AT(at) OWNER_OF(at, struct missed_write, link)

struct missed_writes *missed_writes_new(void) {
    return calloc(1, sizeof(struct missed_writes));
}

struct peer_missed_writes *peer_missed_writes_new(void) {
    struct peer_missed_writes *missed = calloc(1, sizeof *missed);
    if (missed)
        list_init(&missed->records);
    return missed;
}

static void forget_keys(struct cluster *cluster, struct missed_write *missed) {
    for (struct ttl_item *item; (item = ttl_map_expired(&missed->keys, NEVER));) {
        cluster->missed_writes->bytes -= sizeof *item + item->keyed.key.size;
        ttl_map_remove(&missed->keys, item);
    }
}

void missed_write_remove(struct cluster *cluster, struct missed_write *missed) {
    forget_keys(cluster, missed);
    list_remove(&missed->link);
    free(missed);
}

static struct missed_write *record_for(struct peer *peer, struct group *group) {
    LIST_EACH (at, &peer->missed->records) {
        if (RECORD_AT(at)->group == group)
            return RECORD_AT(at);
    }
    struct missed_write *missed = malloc(sizeof *missed);
    if (missed) {
        *missed = (struct missed_write){.group = group, .since = NEVER};
        ttl_map_init(&missed->keys);
        list_append(&peer->missed->records, &missed->link);
    }
    return missed;
}

static bool record_key(struct cluster *cluster, struct missed_write *missed, covey_bytes key) {
    uint64_t hash = hash_bytes(key, cluster->membership->incarnation);
    if (ttl_map_find(&missed->keys, hash, key))
        return true;
    if (missed->keys.map.count >= LIMIT_KEYS ||
        cluster->missed_writes->bytes >= MOST_MISSED_BYTES ||
        !ttl_map_add(&missed->keys, sizeof(struct ttl_item), hash, key))
        return false;
    cluster->missed_writes->bytes += sizeof(struct ttl_item) + key.size;
    return true;
}

/* Call it before the peer's record changes. */
static void fall_behind(struct cluster *cluster, const struct peer *peer) {
    cluster->membership->changed |= peer_is_reachable(peer);
    if (has_missed_writes(peer))
        return;
    cluster->membership->changed = true;
    cluster->missed_writes->peers_added++;
    ownership_leases_drop(cluster);
}

void missed_writes_add_everything(struct cluster *cluster, struct peer *peer, micros since) {
    struct peer_missed_writes *missed = peer->missed;
    fall_behind(cluster, peer);
    missed->everything_since = missed->everything ? LESSER(missed->everything_since, since) : since;
    missed->everything = true;
}

void missed_writes_add(struct cluster *cluster, struct peer *peer, struct group *group,
                       const covey_bytes *keys, size_t key_count, micros since) {
    fall_behind(cluster, peer);
    struct missed_write *missed = record_for(peer, group);
    if (!missed) {
        missed_writes_add_everything(cluster, peer, since);
        return;
    }
    missed->since = LESSER(missed->since, since);
    missed->whole_group |= key_count == 0;
    for (size_t i = 0; i < key_count && !missed->whole_group; i++)
        missed->whole_group = !record_key(cluster, missed, keys[i]);
    if (missed->whole_group)
        forget_keys(cluster, missed);
}

void missed_writes_forget(struct cluster *cluster, struct peer *peer) {
    LIST_EACH (at, &peer->missed->records)
        missed_write_remove(cluster, RECORD_AT(at));
}

void missed_writes_note_write(struct cluster *cluster, micros now) {
    cluster->missed_writes->wrote_at = GREATER(cluster->missed_writes->wrote_at, now);
}

void missed_writes_add_stranger(struct cluster *cluster, struct peer *peer) {
    if (cluster->missed_writes->wrote_at)
        fall_behind(cluster, peer);
    peer->missed->as_stranger_at = cluster->missed_writes->wrote_at;
}

micros missed_as_stranger_at(const struct peer *peer) {
    return peer->missed->as_stranger_at;
}

void missed_writes_stranger_is_told(struct cluster *cluster, struct peer *peer) {
    cluster->membership->changed |= peer->missed->as_stranger_at != 0;
    peer->missed->as_stranger_at = 0;
}

uint64_t missed_writes_peers_added(const struct cluster *cluster) {
    return cluster->missed_writes->peers_added;
}

bool has_missed_writes(const struct peer *peer) {
    const struct peer_missed_writes *missed = peer->missed;
    return missed->everything || missed->as_stranger_at || missed->replays > 0 ||
           !list_is_empty(&missed->records);
}

bool missed_writes_take_change(struct peer *peer) {
    bool before = peer->missed->as_reported;
    peer->missed->as_reported = has_missed_writes(peer);
    return peer->missed->as_reported != before;
}

void missed_writes_each_due(struct cluster *cluster, struct deferred_work *work, struct peer *peer,
                            replay_action *replay) {
    struct peer_missed_writes *missed = peer->missed;
    if (missed->replays > 0 || work->now < missed->replay_at)
        return;
    if (missed->everything) {
        missed->everything = false;
        for (struct group *group = NULL; (group = cache_next_group(work->cache, group));)
            missed_writes_add(cluster, peer, group, NULL, 0, missed->everything_since);
        /* Memory is still short. Without a pause, cluster_settle would come straight back. */
        if (missed->everything)
            replay_back_off(peer, work->now);
    }
    LIST_EACH (at, &missed->records) {
        if (work->now >= missed->replay_at)
            replay(cluster, work, peer, RECORD_AT(at));
    }
}

bool missed_write_describe(const struct missed_write *missed, struct write *write, micros *since) {
    covey_bytes *keys = calloc(missed->keys.map.count + 1, sizeof *keys);
    if (!keys)
        return false;
    *write = (struct write){.group = missed->group,
                            .kind = missed->whole_group ? WRITE_FLUSH : WRITE_DELETE,
                            .keys = keys};
    LIST_EACH (at, &missed->keys.order)
        keys[write->key_count++] = OWNER_OF(at, struct ttl_item, link)->keyed.key;
    *since = missed->since;
    return true;
}

void replay_started(struct peer *peer) {
    peer->missed->replays++;
}

void replay_ended(struct cluster *cluster, struct peer *peer) {
    peer->missed->replays--;
    cluster->membership->changed = true;
}

void replay_back_off(struct peer *peer, micros now) {
    peer->missed->replay_at = now + REPLAY_RETRY;
}

void replay_cancel_back_off(struct peer *peer) {
    peer->missed->replay_at = 0;
}
