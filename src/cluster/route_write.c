#include "cluster/route_write.h"

#include "cache/cache.h"
#include "cluster/invalidate.h"
#include "cluster/view.h"
#include "membership/health.h"
#include "membership/status.h"

#include <stdlib.h>

#define MOST_WRITE_BYTES (128 * MIB)

struct held_writes {
    struct list parts; /* that cannot be sent or applied yet */
};

struct held_writes *held_writes_new(void) {
    struct held_writes *held = malloc(sizeof *held);
    if (held)
        list_init(&held->parts);
    return held;
}

static void route_part(struct part *part, struct deferred_work *work);

static void hold(struct part *part) {
    list_append(&part->change->cluster->held_writes->parts, &part->link);
}

/* A client is not told no_group, for its own node has the group; and no write is not_found. */
static covey_status status_for_client(covey_status owners) {
    return owners == COVEY_NO_GROUP || owners == COVEY_NOT_FOUND ? COVEY_UNAVAILABLE : owners;
}

static void end_forward(struct peer_call *call, struct deferred_work *work, enum call_outcome how,
                        const struct reply *reply) {
    struct part *part = OWNER_OF(call, struct part, forward);
    struct change *change = part->change;
    /* A lost set may lie in a frozen node's socket. One of revision 0 would apply it however late,
     * so a delete is kept for that node as a missed write. */
    if (how == CALL_ANSWERED)
        part->lost.peer = NO_PEER;
    else if (change->kind == WRITE_SET && part->lost.peer == NO_PEER)
        part_miss(part, call->peer);
    if (how != CALL_ANSWERED ||
        (reply_is_ok(reply) && read_flag(read_field(reply->result, "again")))) {
        route_part(part, work);
        return;
    }
    /* Other nodes may have the group, and be loading its keys for themselves. */
    if (reply->status == COVEY_NO_GROUP && change->kind == WRITE_DELETE) {
        invalidate(part, work, false);
        return;
    }
    if (!reply_is_ok(reply))
        change_fail(change,
                    answer_failure(status_for_client(reply->status),
                                   "the owner, node %s, says: %.*s", call->peer->name,
                                   (int)reply->message.size, (const char *)reply->message.data));
    else
        change_take_unreached(change, read_field(reply->result, "unreached"));
    part_end(part, work);
}

/* The writes that wait for one owner may take only as much as they leave free: half of the budget
 * for one that has stalled, a quarter for a second, and so on. */
static bool has_room_for(const struct cluster *cluster, const struct peer *owner) {
    size_t held = peer_held_bytes(owner);
    return !peer_backlog_is_full(owner) &&
           (held == 0 || held + changes_bytes(cluster) < MOST_WRITE_BYTES);
}

static void forward(struct part *part, struct deferred_work *work, struct peer *owner) {
    struct change *change = part->change;
    if (!has_room_for(change->cluster, owner)) {
        change_fail(change, answer_failure(COVEY_OVERLOADED,
                                           "too many writes are waiting for node %s", owner->name));
        part_end(part, work);
        return;
    }
    const struct membership *membership = change->cluster->membership;
    bool is_set = change->kind == WRITE_SET;
    if (is_set && !owner->status.knows_epoch) { /* nothing is known of its clock yet */
        hold(part);
        return;
    }
    bool has_limit = is_set && owner->status.revision >= 1;
    bool has_ttl = is_set && change->ttl != TTL_OF_GROUP;
    struct buffer frame = {0};
    part->forward = (struct peer_call){
        .peer = owner, .op = PEER_WRITE, .held = change->size, .end = end_forward};
    peer_call_begin(change->cluster->membership, &part->forward, change->deadline.due, &frame,
                    3 + is_set + has_ttl + 2 * has_limit);
    put_part_keys(&frame, part);
    put_duration_field(&frame, "timeout", change->deadline.due - work->now);
    if (is_set) {
        put_text(&frame, "value");
        put_bin(&frame, entry_value(change->entry));
    }
    if (has_ttl)
        put_duration_field(&frame, "ttl", change->ttl);
    if (has_limit) {
        micros until = LESSER(change->deadline.due, work->now + membership->settings.down_after);
        part->lost = (struct lost_set){owner->id, owner->status.runs, membership->epoch, until};
        put_uint_field(&frame, "to", owner->status.incarnation);
        put_duration_field(&frame, "until", peer_clock_at(owner, until));
    }
    peer_call_send(change->cluster->membership, &part->forward, &frame);
}

/* A sender that gives up on this node raises its epoch, or waits until the set is too late. */
static bool is_abandoned(const struct change *change, micros now) {
    const struct peer *sender = peer_by_id(change->cluster->membership, change->sender);
    return change->kind == WRITE_SET && change->from_peer &&
           (now >= change->apply_by || (sender && sender->status.epoch != change->sender_epoch));
}

/* A set is not sent elsewhere while its first owner could still apply it. Otherwise:
 *   1. the stand-in applies the set, and it is answered;
 *   2. a later write reaches every node, the first owner too;
 *   3. the set arrives there at last, and is served. */
static bool may_still_land(const struct part *part, micros now) {
    const struct lost_set *lost = &part->lost;
    if (lost->peer == NO_PEER || now >= lost->until)
        return false;
    const struct peer *owner = peer_by_id(part->change->cluster->membership, lost->peer);
    return owner && !peer_is_gone(owner) && owner->status.runs == lost->runs &&
           owner->status.knows_epoch <= lost->epoch;
}

static void send_part(struct part *part, struct deferred_work *work, struct route route) {
    struct change *change = part->change;
    struct cluster *cluster = change->cluster;
    if (route.foreign)
        work->foreign = true;
    if (route.kind == ROUTE_PEER) {
        forward(part, work, peer_by_id(cluster->membership, route.peer));
    } else if (route.kind == ROUTE_HOLD) {
        hold(part);
    } else if (is_abandoned(change, work->now)) {
        change_fail(change, (struct answer){.status = COVEY_UNAVAILABLE, .unfinished = true});
        part_end(part, work);
    } else {
        invalidate(part, work, !route.foreign);
    }
}

static struct route route_key(const struct change *change, covey_bytes key) {
    struct route route = view_route(view_current(change->cluster), key, change->from_peer);
    if (route.kind != ROUTE_PEER)
        route.peer = NO_PEER;
    return route;
}

static void fail_without_members(struct part *part, struct deferred_work *work) {
    struct change *change = part->change;
    struct effect effect = {0}; /* for the loads that are running */
    drop_here(work, change->group, part->keys, part->key_count, &effect);
    buffer_free(&effect.holders);
    change_fail(change, answer_failure(COVEY_UNAVAILABLE,
                                       "node %s has no member list yet, so it cannot write",
                                       change->cluster->membership->name));
    part_end(part, work);
}

/* Splits off the keys that go the same way as the first, until none are left. */
static void route_part(struct part *part, struct deferred_work *work) {
    struct change *change = part->change;
    if (change->cluster->membership->stopped || work->now >= change->deadline.due) {
        change_fail_for_time(change);
        part_end(part, work);
        return;
    }
    if (!group_is_open(change->group)) {
        change_fail(change, answer_failure(COVEY_NO_GROUP, "group %s has been removed",
                                           group_name(change->group)));
        part_end(part, work);
        return;
    }
    if (may_still_land(part, work->now)) {
        cache_wake_by(work->cache, part->lost.until);
        hold(part);
        return;
    }
    part->lost.peer = NO_PEER;
    if (view_current(change->cluster)->keep_rule == KEEP_NONE) {
        fail_without_members(part, work);
        return;
    }
    if (view_is_starting(view_current(change->cluster))) { /* it may not know of every node yet */
        hold(part);
        return;
    }
    if (change->skips_owner || change->kind == WRITE_FLUSH) {
        invalidate(part, work, change->skips_owner);
        return;
    }
    if (part->key_count == 1) {
        send_part(part, work, route_key(change, part->keys[0]));
        return;
    }
    for (struct part *share; part->key_count && (share = part_new(change, part->key_count));) {
        struct route first = route_key(change, part->keys[0]);
        size_t count = part->key_count;
        part->key_count = 0;
        for (size_t i = 0; i < count; i++) {
            struct route route = route_key(change, part->keys[i]);
            bool same = route.kind == first.kind && route.peer == first.peer &&
                        route.foreign == first.foreign;
            struct part *to = same ? share : part;
            to->keys[to->key_count++] = part->keys[i];
        }
        send_part(share, work, first);
    }
    part_end(part, work);
}

void writes_resume(struct cluster *cluster, struct deferred_work *work) {
    struct list held;
    list_init(&held);
    list_move(&held, &cluster->held_writes->parts);
    for (struct list *link; (link = list_take(&held));)
        route_part(OWNER_OF(link, struct part, link), work);
}

struct change *write_prepare(struct cluster *cluster, struct deferred_work *work,
                             struct write *write) {
    bool is_empty = write->kind == WRITE_DELETE && write->key_count == 0;
    struct change *change = is_empty ? NULL : change_new(cluster, write, work->now);
    write->outcome = (struct answer){.status = change || is_empty ? COVEY_OK : COVEY_OVERLOADED};
    write->unreached = NULL;
    if (!change)
        work_defer(work, &write->done);
    return change;
}

void write_route(struct change *change, struct deferred_work *work, struct write *write) {
    bool is_full = changes_bytes(change->cluster) >= MOST_WRITE_BYTES;
    change_start(change, write);
    struct part *part = is_full ? NULL : part_whole(change);
    if (is_full)
        change_fail(change, answer_failure(COVEY_OVERLOADED, "too many writes are waiting"));
    if (part)
        route_part(part, work);
    if (change->parts > 1)
        cache_wake_by(work->cache, change->deadline.due);
    change_release(change, work);
}
