/* From the node that applies a write to every other node that may hold the old value.
 *
 * With a promise from every peer in contact, those are only the holders of leases: each is sent a
 * recall, and is done when it confirms or its lease runs out. Otherwise there are two rounds:
 *   1. every peer drops the keys, and says whether it had granted leases on them;
 *   2. if anyone had, every peer drops its hot copies again, for it may have fetched a new one from
 *      a node that round 1 had not reached yet.
 * A peer answers both at once from its own state, so no write waits on another. A peer that is down
 * or does not confirm is listed as unreached, and is owed the write. */
#include "cluster/change.h"

#include "cache/apply_write.h"

#include <stdlib.h>

struct notice {
    struct peer_call call;
    struct part *part;
    bool lapses;    /* its deadline is the end of a lease, which is as good as a reply */
    bool is_replay; /* it brings a write that the peer missed */
};

/* With no keys, these act on the whole group. */
static void drop_here(struct deferred_work *work, struct group *group, const covey_bytes *keys,
                      size_t count, struct effect *effect) {
    if (count == 0)
        cache_flush(work, group, effect);
    for (size_t i = 0; i < count; i++)
        cache_delete(work, group, keys[i], effect);
}

static void recall_here(struct group *group, const covey_bytes *keys, size_t count) {
    if (count == 0)
        cache_recall_all(group);
    for (size_t i = 0; i < count; i++)
        cache_recall(group, keys[i]);
}

/* A bar outlasts the round, and then the oldest hand-off that this node would accept. */
static micros tombstone_until(const struct cluster *cluster, micros now, micros round) {
    return micros_after(now + cluster->settings.down_after, round);
}

static void advance(struct part *part, struct deferred_work *work);

static void end_notice(struct peer_call *call, struct deferred_work *work, enum call_outcome how,
                       const struct reply *reply) {
    struct notice *notice = OWNER_OF(call, struct notice, call);
    struct part *part = notice->part;
    struct peer *peer = call->peer;
    if (reply_is_ok(reply)) {
        part->leased |= read_flag(read_field(reply->result, "leased"));
        part->redo |= read_flag(read_field(reply->result, "gave"));
        for (size_t i = 0; part->recalling && i < part->key_count; i++)
            cache_forget_lease(part->change->group, part->keys[i], peer->id, part->last_lease);
    } else if (how != CALL_TIMED_OUT || !notice->lapses) {
        peer->replay_at = work->now + REPLAY_RETRY;
        part_miss(part, peer);
    }
    if (notice->is_replay) {
        peer->replays--;
        call->cluster->news = true;
    }
    free(notice);
    part->notices--;
    advance(part, work);
}

/* Begins a notice and writes its keys. NULL, with the peer missed, if it cannot be sent. */
static struct notice *notice_begin(struct part *part, struct peer *peer, micros deadline,
                                   struct buffer *frame, enum peer_op op) {
    struct notice *notice = is_reachable(peer) ? calloc(1, sizeof *notice) : NULL;
    if (!notice) {
        part_miss(part, peer);
        return NULL;
    }
    notice->call.end = end_notice;
    notice->part = part;
    part->notices++;
    peer_call_begin(part->change->cluster, &notice->call, peer, deadline, frame, op,
                    op == PEER_DROP ? 3 : 2);
    put_part_keys(frame, part);
    return notice;
}

static void send_recall(struct part *part, struct peer *peer, micros deadline, bool lapses) {
    struct buffer frame = {0};
    struct notice *notice = notice_begin(part, peer, deadline, &frame, PEER_RECALL);
    if (notice) {
        notice->lapses = lapses;
        peer_call_send(&notice->call, &frame);
    }
}

static void begin_drops(struct part *part, struct deferred_work *work) {
    struct cluster *cluster = part->change->cluster;
    micros round = cluster->settings.down_after;
    part->arrivals = cluster->arrivals;
    LIST_EACH (at, &cluster->peers) {
        struct buffer frame = {0};
        struct notice *notice =
            notice_begin(part, PEER_AT(at), work->now + round, &frame, PEER_DROP);
        if (notice) {
            put_duration_field(&frame, "round", round);
            peer_call_send(&notice->call, &frame);
        }
    }
}

static void begin_recalls(struct part *part, struct deferred_work *work) {
    struct cluster *cluster = part->change->cluster;
    part->recalling = true;
    part->last_lease = group_last_lease(part->change->group);
    recall_here(part->change->group, part->keys, part->key_count);
    LIST_EACH (at, &cluster->peers)
        send_recall(part, PEER_AT(at), work->now + cluster->settings.down_after, false);
}

static void advance(struct part *part, struct deferred_work *work) {
    struct cluster *cluster = part->change->cluster;
    if (part->notices == 0 && part->redo) {
        struct effect effect = {
            .tombstone_until = tombstone_until(cluster, work->now, cluster->settings.down_after)};
        drop_here(work, part->change->group, part->keys, part->key_count, &effect);
        buffer_free(&effect.holders);
        part->leased |= effect.leased;
        part->redo = part->is_late = false;
        begin_drops(part, work);
    }
    /* A node that arrived during the round has no bar, and may have been handed the old value. */
    if (part->notices == 0 && !part->recalling && !part->is_late &&
        part->arrivals != cluster->arrivals)
        begin_drops(part, work);
    if (part->notices == 0 && !part->recalling && part->leased)
        begin_recalls(part, work);
    if (part->notices == 0)
        part_end(part, work);
}

static void recall_holders(struct part *part, const struct buffer *holders) {
    struct cluster *cluster = part->change->cluster;
    part->recalling = true;
    part->last_lease = group_last_lease(part->change->group);
    LIST_EACH (at, &cluster->peers) {
        if (!is_reachable(PEER_AT(at)))
            part_miss(part, PEER_AT(at));
    }
    for (size_t i = 0; i < holders->size / sizeof(struct holder); i++) {
        const struct holder *holder = (const struct holder *)(const void *)holders->data + i;
        struct peer *peer = peer_by_id(cluster, holder->peer);
        if (peer && is_reachable(peer))
            send_recall(part, peer, holder->until, true);
    }
}

void invalidate(struct part *part, struct deferred_work *work, bool may_skip) {
    struct change *change = part->change;
    struct cluster *cluster = change->cluster;
    bool alone = may_skip && ownership_has_all_leases(cluster, work->now);
    struct effect effect = {
        .tombstone_until =
            alone ? 0 : tombstone_until(cluster, work->now, cluster->settings.down_after)};
    if (change->kind != WRITE_SET)
        drop_here(work, change->group, part->keys, part->key_count, &effect);
    else if (!cache_set(work, change->group, change->entry, change->ttl, &effect))
        change_fail(change, (struct answer){.status = COVEY_OVERLOADED});
    change_shed_value(change);
    part->leased = effect.leased;
    part->arrivals = cluster->arrivals;
    if (!alone || effect.holders.failed)
        begin_drops(part, work);
    else if (change->kind != WRITE_FLUSH) /* which names no holders, and so recalls from all */
        recall_holders(part, &effect.holders);
    buffer_free(&effect.holders);
    advance(part, work);
}

/* A late drop sets no bar, or the values that were set at the stand-in could not be handed back. */
void invalidate_late(struct part *part, struct deferred_work *work, struct peer *peer) {
    struct buffer frame = {0};
    micros deadline = work->now + part->change->cluster->settings.down_after;
    struct notice *notice = notice_begin(part, peer, deadline, &frame, PEER_DROP);
    part->is_late = true;
    if (notice) {
        notice->is_replay = true;
        peer->replays++;
        put_duration_field(&frame, "age", work->now - part->change->began);
        peer_call_send(&notice->call, &frame);
    } else {
        peer->replay_at = work->now + REPLAY_RETRY;
    }
    advance(part, work);
}

void serve_drop(const struct incoming_call *incoming) {
    struct cluster *cluster = incoming->cluster;
    const msgpack_object *round = read_field(incoming->request->fields, "round");
    const msgpack_object *age = read_field(incoming->request->fields, "age");
    struct group *group = incoming_group(incoming);
    micros now = incoming->work->now;
    covey_bytes *keys;
    size_t count;
    if (!incoming_keys(incoming, &keys, &count))
        return;
    cluster_lock(cluster);
    incoming_sender(
        incoming); /* before the drop, so that a set which it gave up on cannot follow */
    struct effect effect = {.tombstone_until =
                                round ? tombstone_until(cluster, now, read_duration(round)) : 0};
    if (group)
        drop_here(incoming->work, group, keys, count, &effect);
    /* If this node passed entries on while it had missed a write, others may have the old value. */
    bool gave = age && cluster->gave_at >= now - read_duration(age) - cluster->settings.down_after;
    cluster_unlock(cluster, incoming->work);
    buffer_free(&effect.holders);
    free(keys);
    incoming_reply_flags(incoming, "leased", effect.leased, "gave", gave);
}

void serve_recall(const struct incoming_call *incoming) {
    struct group *group = incoming_group(incoming);
    covey_bytes *keys;
    size_t count;
    if (!incoming_keys(incoming, &keys, &count))
        return;
    if (group)
        recall_here(group, keys, count);
    free(keys);
    incoming_reply_flags(incoming, "recalled", true, NULL, false);
}
