#include "cluster/forward.h"

#include "cache/cache.h"
#include "cluster/invalidate.h"
#include "membership/health.h"
#include "membership/status.h"

struct answer refusal_of_old_owner(const struct peer_call *call, const struct reply *reply) {
    if (reply->status != COVEY_BAD_REQUEST || call->op < PEER_CLAIM ||
        call->peer->status.revision >= 3)
        return (struct answer){0};
    return answer_failure(
        COVEY_BAD_REQUEST,
        "the key's owner, node %s, is of release 0.1.0, which has no claims or swaps: upgrade it",
        call->peer->name);
}

/* A client is not told no_group, for its own node has the group; and no write is not_found. */
static covey_status status_for_client(covey_status owners) {
    return owners == COVEY_NO_GROUP || owners == COVEY_NOT_FOUND ? COVEY_UNAVAILABLE : owners;
}

static void take_failure(struct change *change, const struct peer_call *call,
                         const struct reply *reply) {
    struct answer failure = refusal_of_old_owner(call, reply);
    if (failure.status == COVEY_OK)
        failure = answer_failure(status_for_client(reply->status), "the owner, node %s, says: %.*s",
                                 call->peer->name, (int)reply->message.size,
                                 (const char *)reply->message.data);
    change->attempts -= reply_is_refusal(reply) || reply->status == COVEY_NO_GROUP ||
                        reply->status == COVEY_BAD_REQUEST || reply->status == COVEY_TOO_LARGE;
    change_fail(change, failure);
}

static void take_result(struct change *change, const msgpack_object *result) {
    const char *flag = write_names(change->kind)->flag;
    covey_bytes value;
    change->succeeded = flag && read_flag(read_field(result, flag));
    change_take_unreached(change, read_field(result, "unreached"));
    if (change->kind != WRITE_SWAP || change->succeeded ||
        !read_bytes(read_field(result, "value"), &value))
        return;
    covey_value *held = entry_new(bytes_of(NULL, 0), value);
    if (held)
        change_take_conflict(change, held);
    else
        change_fail(change, (struct answer){.status = COVEY_OVERLOADED});
}

/* A lost set may lie in a frozen node's socket. One of revision 0 would apply it however late, so a
 * delete is kept for that node as a missed write. A swap is not made again, for if the first was
 * applied, the second would report a conflict with it. */
static void take_loss(struct part *part, struct deferred_work *work, struct peer *owner) {
    struct change *change = part->change;
    if (change->kind == WRITE_SWAP && work->now < change->deadline.due) {
        change_fail(change,
                    answer_failure(COVEY_UNAVAILABLE,
                                   "the owner, node %s, was lost; the swap may or may not be done",
                                   owner->name));
        part_end(part, work);
        return;
    }
    if (change->kind == WRITE_SET && part->lost.peer == NO_PEER)
        part_miss(part, owner);
    part->route_again(part, work);
}

static void end_forward(struct peer_call *call, struct deferred_work *work, enum call_outcome how,
                        const struct reply *reply) {
    struct part *part = OWNER_OF(call, struct part, forward);
    struct change *change = part->change;
    if (how != CALL_ANSWERED) {
        take_loss(part, work, call->peer);
        return;
    }
    part->lost.peer = NO_PEER;
    if (reply_is_ok(reply) && read_flag(read_field(reply->result, "again"))) {
        change->attempts--;
        part->route_again(part, work);
        return;
    }
    /* Other nodes may have the group, and be loading its keys for themselves. */
    if (reply->status == COVEY_NO_GROUP && change->kind == WRITE_DELETE) {
        invalidate(part, work, false);
        return;
    }
    if (reply_is_ok(reply))
        take_result(change, reply->result);
    else
        take_failure(change, call, reply);
    part_end(part, work);
}

/* The writes that wait for one owner may take only as much as they leave free: half of the budget
 * for one that has stalled, a quarter for a second, and so on. */
static bool has_room_for(const struct cluster *cluster, const struct peer *owner) {
    size_t held = peer_held_bytes(owner);
    return !peer_backlog_is_full(owner) &&
           (held == 0 || held + changes_bytes(cluster) < MOST_WRITE_BYTES);
}

static void put_value_field(struct buffer *frame, const char *name, const covey_value *entry) {
    if (entry) {
        put_text(frame, name);
        put_bin(frame, entry_value(entry));
    }
}

static void send_to(struct part *part, micros now, struct peer *owner) {
    struct change *change = part->change;
    struct membership *membership = change->cluster->membership;
    bool has_limit = write_stores(change->kind) && owner->status.revision >= 1;
    bool has_ttl = change->entry && change->ttl != TTL_OF_GROUP;
    bool has_token = write_uses_token(change->kind);
    struct buffer frame = {0};
    part->forward = (struct peer_call){.peer = owner,
                                       .op = write_names(change->kind)->peer_op,
                                       .held = change->size,
                                       .end = end_forward};
    peer_call_begin(membership, &part->forward, change->deadline.due, &frame,
                    3 + !!change->entry + !!change->expected + has_ttl +
                        2 * (has_limit + has_token));
    put_part_keys(&frame, part);
    put_duration_field(&frame, "timeout", change->deadline.due - now);
    put_value_field(&frame, "value", change->entry);
    put_value_field(&frame, "expected", change->expected);
    if (has_ttl)
        put_duration_field(&frame, "ttl", change->ttl);
    if (has_token) {
        put_uint_field(&frame, "token", change->token);
        put_duration_field(&frame, "hold", change->hold);
    }
    if (has_limit) {
        micros until = LESSER(change->deadline.due, now + membership->settings.down_after);
        part->lost = (struct lost_set){owner->id, owner->status.runs, membership->epoch, until};
        put_uint_field(&frame, "to", owner->status.incarnation);
        put_duration_field(&frame, "until", peer_clock_at(owner, until));
    }
    change->attempts++;
    peer_call_send(membership, &part->forward, &frame);
}

bool forward(struct part *part, struct deferred_work *work, struct peer *owner) {
    struct change *change = part->change;
    if (!has_room_for(change->cluster, owner)) {
        change_fail(change, answer_failure(COVEY_OVERLOADED,
                                           "too many writes are waiting for node %s", owner->name));
        part_end(part, work);
        return true;
    }
    if (write_stores(change->kind) && !owner->status.knows_epoch)
        return false; /* nothing is known of its clock yet */
    send_to(part, work->now, owner);
    return true;
}

/* A set is not sent elsewhere while its first owner could still apply it. Otherwise:
 *   1. the stand-in applies the set, and it is answered;
 *   2. a later write reaches every node, the first owner too;
 *   3. the set arrives there at last, and is served. */
bool forward_may_still_land(struct part *part, struct deferred_work *work) {
    struct lost_set *lost = &part->lost;
    if (lost->peer == NO_PEER)
        return false;
    const struct peer *owner = peer_by_id(part->change->cluster->membership, lost->peer);
    if (work->now < lost->until && owner && !peer_is_gone(owner) &&
        owner->status.runs == lost->runs && owner->status.knows_epoch <= lost->epoch) {
        cache_wake_by(work->cache, lost->until);
        return true;
    }
    lost->peer = NO_PEER;
    return false;
}
