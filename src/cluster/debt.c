/* The writes that a peer has missed. They are kept as keys to drop, within a bound; past it, the
 * peer is owed a flush of the group. A peer takes no keys again until it has been paid.
 *
 * Pings say whom their sender owes. If it dies owing, those who heard it owe a flush in its place.
 */
#include "cluster/change.h"

#include "base/bounds.h"
#include "base/hash.h"
#include "base/ttl_map.h"
#include "cache/write.h"

#include <stdlib.h>

#define MOST_DEBT_BYTES (16 * MIB) /* for all peers together */

struct debt {
    struct list link;
    struct group *group;
    struct ttl_map keys;
    bool whole_group;
    micros since;
};

static void forget_keys(struct cluster *cluster, struct debt *debt) {
    for (struct ttl_item *item; (item = ttl_map_expired(&debt->keys, NEVER));) {
        cluster->debt_bytes -= sizeof *item + item->keyed.key.size;
        ttl_map_remove(&debt->keys, item);
    }
}

static void debt_free(struct cluster *cluster, struct debt *debt) {
    forget_keys(cluster, debt);
    list_remove(&debt->link);
    free(debt);
}

static struct debt *debt_for(struct peer *peer, struct group *group) {
    LIST_EACH (at, &peer->debts) {
        if (OWNER_OF(at, struct debt, link)->group == group)
            return OWNER_OF(at, struct debt, link);
    }
    struct debt *debt = malloc(sizeof *debt);
    if (debt) {
        *debt = (struct debt){.group = group, .since = NEVER};
        ttl_map_init(&debt->keys);
        list_append(&peer->debts, &debt->link);
    }
    return debt;
}

static bool record_key(struct cluster *cluster, struct debt *debt, covey_bytes key) {
    uint64_t hash = hash_bytes(key, cluster->incarnation);
    if (ttl_map_find(&debt->keys, hash, key))
        return true;
    if (debt->keys.map.count >= LIMIT_KEYS || cluster->debt_bytes >= MOST_DEBT_BYTES ||
        !ttl_map_add(&debt->keys, sizeof(struct ttl_item), hash, key))
        return false;
    cluster->debt_bytes += sizeof(struct ttl_item) + key.size;
    return true;
}

void debt_add(struct cluster *cluster, struct peer *peer, struct group *group,
              const covey_bytes *keys, size_t key_count, micros since) {
    cluster->news |= !is_owed(peer) || is_reachable(peer);
    struct debt *debt = debt_for(peer, group);
    if (!debt) {
        peer->owed_everything = true;
        return;
    }
    debt->since = LESSER(debt->since, since);
    debt->whole_group |= key_count == 0;
    for (size_t i = 0; i < key_count && !debt->whole_group; i++)
        debt->whole_group = !record_key(cluster, debt, keys[i]);
    if (debt->whole_group)
        forget_keys(cluster, debt);
}

/* The change of dropping what is owed, or NULL when out of memory. */
static struct change *change_for(struct cluster *cluster, const struct debt *debt) {
    covey_bytes *keys = calloc(debt->keys.map.count + 1, sizeof *keys);
    if (!keys)
        return NULL;
    struct write write = {
        .group = debt->group, .kind = debt->whole_group ? WRITE_FLUSH : WRITE_DELETE, .keys = keys};
    LIST_EACH (at, &debt->keys.order)
        keys[write.key_count++] = OWNER_OF(at, struct ttl_item, link)->keyed.key;
    struct change *change = change_new(cluster, &write, debt->since);
    free(keys);
    return change;
}

static void repay(struct cluster *cluster, struct deferred_work *work, struct peer *peer,
                  struct debt *debt) {
    struct change *change = change_for(cluster, debt);
    if (!change)
        return;
    change_start(change);
    struct part *part = part_whole(change);
    if (part) {
        debt_free(cluster, debt); /* a failure adds it again */
        spread_late(part, work, peer);
    }
    change_release(change, work);
}

void debts_repay(struct cluster *cluster, struct deferred_work *work, struct peer *peer) {
    if (peer->repayments > 0 || work->now < peer->repay_at)
        return;
    if (peer->owed_everything) {
        peer->owed_everything = false;
        for (struct group *group = NULL; (group = cache_next_group(cluster->cache, group));)
            debt_add(cluster, peer, group, NULL, 0, 0 /* nobody knows since when */);
        /* Memory is still short. Without a pause, cluster_settle would come straight back. */
        if (peer->owed_everything)
            peer->repay_at = work->now + REPAY_RETRY;
    }
    LIST_EACH (at, &peer->debts) {
        if (work->now >= peer->repay_at)
            repay(cluster, work, peer, OWNER_OF(at, struct debt, link));
    }
}

void debts_cancel(struct cluster *cluster, struct peer *peer) {
    LIST_EACH (at, &peer->debts)
        debt_free(cluster, OWNER_OF(at, struct debt, link));
}

void flush_everything(struct deferred_work *work) {
    for (struct group *group = NULL; (group = cache_next_group(work->cache, group));)
        cache_flush(work, group, &(struct effect){0});
}

void debts_inherit(struct cluster *cluster, struct deferred_work *work, struct peer *dead) {
    LIST_EACH (at, &cluster->peers) {
        if (peer_owes(dead, PEER_AT(at)->name))
            PEER_AT(at)->owed_everything = cluster->news = true;
    }
    if (peer_owes(dead, cluster->name))
        flush_everything(work);
    dead->owes_anyone = false;
    covey_names_destroy(dead->owes);
    dead->owes = NULL;
}
