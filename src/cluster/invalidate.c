#include "cluster/invalidate.h"

#include "cache/apply_write.h"
#include "cache/group.h"
#include "cluster/behind.h"
#include "cluster/fence.h"
#include "cluster/missed_writes.h"
#include "cluster/open_writes.h"
#include "cluster/ownership_lease.h"
#include "membership/health.h"

#include <stdlib.h>

/* A drop or a recall that has been sent to one peer. */
struct invalidation {
    struct peer_call call;
    struct part *part;
    bool lapses;    /* its deadline is the end of a lease, which is as good as a reply */
    bool is_replay; /* it brings a write that the peer missed */
};

void drop_here(struct deferred_work *work, struct group *group, const covey_bytes *keys,
               size_t count, struct effect *effect) {
    if (count == 0)
        cache_flush(work, group, effect);
    for (size_t i = 0; i < count; i++)
        cache_delete(work, group, keys[i], effect);
}

void recall_here(struct group *group, const covey_bytes *keys, size_t count) {
    if (count == 0)
        cache_recall_all(group);
    for (size_t i = 0; i < count; i++)
        cache_recall(group, keys[i]);
}

/* Keep the tombstone for the invalidation round plus `down_after`. Older hand-off batches are
 * refused anyway. */
micros tombstone_until(const struct cluster *cluster, micros now, micros round) {
    return micros_after(now + cluster->membership->settings.down_after, round);
}

static void advance(struct part *part, struct deferred_work *work);

/* While a client of the peer, or of its last run, may have the old value, the record of the hot
 * copy is what makes a later write wait too. */
static void forget_leases(const struct part *part, const struct peer *peer, micros now) {
    struct group *group = part->change->group;
    if (fence_for_any_key(part->change->cluster, group) > now)
        return;
    for (size_t i = 0; i < part->key_count; i++)
        cache_forget_lease(group, part->keys[i], peer->id, part->last_lease);
}

static void end_call(struct peer_call *call, struct deferred_work *work, enum call_outcome how,
                     const struct reply *reply) {
    struct invalidation *sent = OWNER_OF(call, struct invalidation, call);
    struct part *part = sent->part;
    struct peer *peer = call->peer;
    if (reply_is_ok(reply)) {
        part->leased |= read_flag(read_field(reply->result, "leased"));
        part->redo |= read_flag(read_field(reply->result, "gave"));
        const msgpack_object *wait = read_field(reply->result, "wait");
        fence_add_wait(&part->clients.not_before, wait, work->now);
        if (part->recalling && !wait)
            forget_leases(part, peer, work->now);
    } else if (how != CALL_TIMED_OUT || !sent->lapses) {
        replay_back_off(peer, work->now);
        part_miss(part, peer);
    }
    if (sent->is_replay)
        replay_ended(part->change->cluster, peer);
    free(sent);
    part->calls--;
    advance(part, work);
}

/* Begins the call and writes its keys. NULL, with the peer missed, if it cannot be sent. */
static struct invalidation *begin_call(struct part *part, struct peer *peer, micros deadline,
                                       struct buffer *frame, enum peer_op op) {
    struct invalidation *sent = peer_is_reachable(peer) ? calloc(1, sizeof *sent) : NULL;
    if (!sent) {
        part_miss(part, peer);
        return NULL;
    }
    sent->call = (struct peer_call){.peer = peer, .op = op, .end = end_call};
    sent->part = part;
    part->calls++;
    struct membership *membership = part->change->cluster->membership;
    peer_call_begin(membership, &sent->call, deadline, frame,
                    op == PEER_DROP ? 4 + BEHIND_FIELDS + !part->is_replay : 3);
    put_part_keys(frame, part);
    put_duration_field(frame, "patience", membership->settings.down_after / 4);
    return sent;
}

static void send_recall(struct part *part, struct peer *peer, micros deadline, bool lapses) {
    struct buffer frame = {0};
    struct invalidation *sent = begin_call(part, peer, deadline, &frame, PEER_RECALL);
    if (sent) {
        sent->lapses = lapses;
        peer_call_send(part->change->cluster->membership, &sent->call, &frame);
    }
}

/* Rises when a peer appears, restarts, returns or falls behind. */
static uint64_t peer_changes(const struct cluster *cluster) {
    return peer_arrivals(cluster->membership) + missed_writes_peers_added(cluster);
}

static void miss_down_peers(struct part *part) {
    FOR_EACH_PEER (peer, part->change->cluster->membership) {
        if (!peer_is_reachable(peer))
            part_miss(part, peer);
    }
}

static void begin_drops(struct part *part, struct deferred_work *work) {
    struct cluster *cluster = part->change->cluster;
    micros round = cluster->membership->settings.down_after;
    open_write_begin(part);
    miss_down_peers(part); /* first, so that the drops tell of them */
    missed_writes_note_write(cluster, work->now);
    part->peer_changes = peer_changes(cluster);
    FOR_EACH_PEER (peer, cluster->membership) {
        struct buffer frame = {0};
        if (!peer_is_reachable(peer))
            continue;
        struct invalidation *sent = begin_call(part, peer, work->now + round, &frame, PEER_DROP);
        if (!sent)
            continue;
        put_duration_field(&frame, "round", round);
        put_uint_field(&frame, "applied", part->serial);
        put_behind(cluster, peer, &frame, work->now);
        peer_call_send(cluster->membership, &sent->call, &frame);
    }
}

static void begin_recalls(struct part *part, struct deferred_work *work) {
    struct cluster *cluster = part->change->cluster;
    part->recalling = true;
    part->last_lease = group_last_lease(part->change->group);
    recall_here(part->change->group, part->keys, part->key_count);
    FOR_EACH_PEER (peer, cluster->membership)
        send_recall(part, peer, work->now + cluster->membership->settings.down_after, false);
}

/* Gives the part the next serial, for it is about to be applied here. */
static struct peer_moment number_part(struct part *part) {
    struct membership *membership = part->change->cluster->membership;
    part->serial = ++membership->status_serial;
    return (struct peer_moment){NO_PEER, membership->incarnation, part->serial};
}

/* It comes from deferred work. The end of a part leaves nothing to settle or to log. */
static void end_after_clients(struct task *task, struct deferred_work *work) {
    struct part *part = OWNER_OF(task, struct part, clients.done);
    struct cluster *cluster = part->change->cluster;
    pthread_mutex_lock(&cluster->lock);
    if (part->clients.until)
        change_fail(part->change, answer_failure(COVEY_UNAVAILABLE, NODE_IS_STOPPING
                                                 "; the write may or may not be done"));
    part_end(part, work);
    pthread_mutex_unlock(&cluster->lock);
}

/* It comes last, since until then this node may give a client a hot copy of the old value. */
static void recall_from_clients(struct part *part, struct deferred_work *work) {
    struct group *group = part->change->group;
    struct recall_wait *wait = &part->clients;
    micros fence =
        fence_for(part->change->cluster, group, part->keys, part->key_count, part->leased);
    wait->done.run = end_after_clients;
    wait->not_before = GREATER(wait->not_before, fence);
    wait->give_up_at = NEVER;
    if (part->is_replay || !clients_recall(work, group, part->keys, part->key_count, wait))
        part_end(part, work);
    else
        part->change->waited_for_clients = true;
}

static void advance(struct part *part, struct deferred_work *work) {
    struct cluster *cluster = part->change->cluster;
    if (part->calls == 0 && part->redo) {
        struct peer_moment moment = number_part(part);
        struct effect effect = {.writer = &moment,
                                .tombstone_until = tombstone_until(
                                    cluster, work->now, cluster->membership->settings.down_after)};
        drop_here(work, part->change->group, part->keys, part->key_count, &effect);
        buffer_free(&effect.holders);
        part->leased |= effect.leased;
        part->redo = part->is_replay = false;
        begin_drops(part, work);
    }
    /* A node that arrived during the round has no tombstone, and may have been handed the old
     * value. Of one that fell behind during it, the others have not been told. */
    if (part->calls == 0 && !part->recalling && !part->is_replay &&
        part->peer_changes != peer_changes(cluster))
        begin_drops(part, work);
    if (part->calls == 0 && !part->recalling && part->leased)
        begin_recalls(part, work);
    if (part->calls == 0) {
        open_write_end(part);
        recall_from_clients(part, work);
    }
}

static void recall_holders(struct part *part, const struct buffer *holders) {
    struct cluster *cluster = part->change->cluster;
    part->recalling = true;
    part->last_lease = group_last_lease(part->change->group);
    miss_down_peers(part);
    for (size_t i = 0; i < holders->size / sizeof(struct holder); i++) {
        const struct holder *holder = (const struct holder *)(const void *)holders->data + i;
        struct peer *peer = peer_by_id(cluster->membership, holder->peer);
        if (peer && peer_is_reachable(peer))
            send_recall(part, peer, holder->until, true);
    }
}

/* The peers know which nodes are behind, by the pings that brought their leases. */
bool may_write_alone(const struct cluster *cluster, micros now) {
    FOR_EACH_PEER (peer, cluster->membership) {
        if (!peer_is_reachable(peer) && !has_missed_writes(peer))
            return false;
    }
    return ownership_leases_cover(cluster, now);
}

/* False if it has changed nothing. */
static bool swap_here(struct part *part, struct deferred_work *work, struct effect *effect) {
    struct change *change = part->change;
    struct swap swap = {part->keys[0], change->expected, change->entry,
                        change->ttl,   part->swap.offer, part->swap.is_unsure};
    covey_value *held;
    enum swap_result result = cache_swap(work, change->group, &swap, &held, effect);
    change->succeeded = result == SWAP_DONE || result == SWAP_STAYS_ABSENT;
    change_take_conflict(change, held);
    if (result == SWAP_HAS_SOURCE)
        change_fail(change, answer_failure(COVEY_BAD_REQUEST, NO_SWAP_WITH_SOURCE,
                                           group_name(change->group)));
    else if (result == SWAP_NO_MEMORY || result == SWAP_NOT_COMPARED)
        change_fail(change, (struct answer){.status = COVEY_OVERLOADED});
    return result == SWAP_DONE || result == SWAP_NO_MEMORY;
}

/* False if it has changed nothing. */
static bool apply_here(struct part *part, struct deferred_work *work, struct effect *effect) {
    struct change *change = part->change;
    if (change->kind == WRITE_SWAP)
        return swap_here(part, work, effect);
    if (change->kind != WRITE_SET)
        drop_here(work, change->group, part->keys, part->key_count, effect);
    else if (!cache_set(work, change->group, change->entry, change->ttl, effect))
        change_fail(change, (struct answer){.status = COVEY_OVERLOADED});
    change_release_value(change);
    return true;
}

void invalidate(struct part *part, struct deferred_work *work, bool may_skip) {
    struct change *change = part->change;
    struct cluster *cluster = change->cluster;
    bool alone = may_skip && may_write_alone(cluster, work->now);
    struct peer_moment moment = number_part(part);
    struct effect effect = {
        .writer = &moment,
        .tombstone_until =
            alone ? 0
                  : tombstone_until(cluster, work->now, cluster->membership->settings.down_after)};
    if (!apply_here(part, work, &effect)) {
        /* A swap says that the key is absent. It may only have been evicted, with copies left. */
        if (change->outcome.status == COVEY_OK && !change->outcome.entry)
            recall_from_clients(part, work);
        else
            part_end(part, work);
        return;
    }
    change->attempts++;
    part->leased = effect.leased;
    part->peer_changes = peer_changes(cluster);
    missed_writes_note_write(cluster, work->now);
    if (!alone || effect.holders.failed)
        begin_drops(part, work);
    else if (change->kind != WRITE_FLUSH) /* which names no holders, and so recalls from all */
        recall_holders(part, &effect.holders);
    buffer_free(&effect.holders);
    advance(part, work);
}

/* A replay leaves no tombstone, or the values that were set at the stand-in could not be handed
 * back. */
void invalidate_peer(struct part *part, struct deferred_work *work, struct peer *peer) {
    struct buffer frame = {0};
    micros deadline = work->now + part->change->cluster->membership->settings.down_after;
    part->is_replay = true;
    struct invalidation *sent = begin_call(part, peer, deadline, &frame, PEER_DROP);
    if (sent) {
        sent->is_replay = true;
        replay_started(peer);
        put_duration_field(&frame, "age", work->now - part->change->began);
        put_behind(part->change->cluster, peer, &frame, work->now);
        peer_call_send(part->change->cluster->membership, &sent->call, &frame);
    } else {
        replay_back_off(peer, work->now);
    }
    advance(part, work);
}
