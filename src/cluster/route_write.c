/* Bringing a write to the node that answers for each of its keys. That node takes it from there:
 * see spread.c. A flush has no owner, so the node that was asked spreads it. */
#include "cluster/change.h"

#include "base/bounds.h"
#include "cache/apply_write.h"

#include <stdlib.h>

#define MOST_WRITE_BYTES (128 * MIB)

static void route_part(struct part *part, struct deferred_work *work);

static void fail_for_time(struct change *change) {
    change_fail(change,
                change->cluster->stopped
                    ? answer_failure(COVEY_UNAVAILABLE,
                                     "the node is stopping; the write may or may not be done")
                    : answer_failure(COVEY_TIMEOUT,
                                     "the write was not confirmed in time; it may or may not "
                                     "be done"));
}

/* A client is not told no_group, for its own node has the group; and no write is not_found. */
static covey_status status_for_client(covey_status owners) {
    return owners == COVEY_NO_GROUP || owners == COVEY_NOT_FOUND ? COVEY_UNAVAILABLE : owners;
}

static void take_unreached(struct change *change, const msgpack_object *names) {
    if (!are_names(names))
        change_fail(change,
                    answer_failure(COVEY_UNAVAILABLE, "the owner's reply could not be read"));
    else if (!read_names(names, &change->unreached))
        change_fail(change, (struct answer){.status = COVEY_OVERLOADED});
}

static void end_forward(struct peer_call *call, struct deferred_work *work, enum call_outcome how,
                        const struct reply *reply) {
    struct part *part = OWNER_OF(call, struct part, forward);
    struct change *change = part->change;
    call->peer->write_bytes -= change->size;
    /* The set may lie in a frozen node's socket and be applied after later writes. So that node
     * is owed a delete. */
    if (how != CALL_ANSWERED && change->kind == WRITE_SET)
        part_miss(part, call->peer);
    if (how != CALL_ANSWERED ||
        (reply_is_ok(reply) && read_flag(read_field(reply->result, "again")))) {
        route_part(part, work);
        return;
    }
    if (!reply_is_ok(reply))
        change_fail(change,
                    answer_failure(status_for_client(reply->status),
                                   "the owner, node %s, says: %.*s", call->peer->name,
                                   (int)reply->message.size, (const char *)reply->message.data));
    else
        take_unreached(change, read_field(reply->result, "unreached"));
    part_end(part, work);
}

/* The writes that wait for one owner may take only as much as they leave free: half of the budget
 * for one that has stalled, a quarter for a second, and so on. */
static bool has_room_for(const struct cluster *cluster, const struct peer *owner) {
    return peer_backlog(owner) < BACKLOG_FULL &&
           (owner->write_bytes == 0 ||
            owner->write_bytes + cluster->write_bytes < MOST_WRITE_BYTES);
}

static void forward(struct part *part, struct deferred_work *work, struct peer *owner) {
    struct change *change = part->change;
    if (!has_room_for(change->cluster, owner)) {
        change_fail(change, answer_failure(COVEY_OVERLOADED,
                                           "too many writes are waiting for node %s", owner->name));
        part_end(part, work);
        return;
    }
    bool is_set = change->kind == WRITE_SET;
    bool has_ttl = is_set && change->ttl != TTL_OF_GROUP;
    struct buffer frame = {0};
    owner->write_bytes += change->size;
    part->forward.end = end_forward;
    peer_call_begin(change->cluster, &part->forward, owner, change->deadline.due, &frame,
                    PEER_WRITE, 3 + is_set + has_ttl);
    put_part_keys(&frame, part);
    put_duration_field(&frame, "timeout", change->deadline.due - work->now);
    if (is_set) {
        put_text(&frame, "value");
        put_bin(&frame, entry_value(change->entry));
    }
    if (has_ttl)
        put_duration_field(&frame, "ttl", change->ttl);
    peer_call_send(&part->forward, &frame);
}

/* A sender that gives up on this node raises its epoch before it owes the delete. */
static bool is_abandoned(const struct change *change) {
    const struct peer *sender = peer_by_id(change->cluster, change->sender);
    return change->kind == WRITE_SET && sender && sender->epoch != change->sender_epoch;
}

static void send_part(struct part *part, struct deferred_work *work, struct route route) {
    struct change *change = part->change;
    struct cluster *cluster = change->cluster;
    if (route.foreign)
        work->foreign = true;
    if (route.kind == ROUTE_PEER) {
        forward(part, work, peer_by_id(cluster, route.peer));
    } else if (route.kind == ROUTE_HOLD) {
        list_append(&cluster->held_parts, &part->link);
    } else if (is_abandoned(change)) {
        change_fail(change, (struct answer){.status = COVEY_UNAVAILABLE, .unfinished = true});
        part_end(part, work);
    } else {
        invalidate(part, work, !route.foreign);
    }
}

static struct route route_key(const struct change *change, covey_bytes key) {
    struct route route = view_route(change->cluster->view, key, change->from_peer);
    if (route.kind != ROUTE_PEER)
        route.peer = NO_PEER;
    return route;
}

/* Splits off the keys that go the same way as the first, until none are left. */
static void route_part(struct part *part, struct deferred_work *work) {
    struct change *change = part->change;
    if (change->cluster->stopped || work->now >= change->deadline.due) {
        fail_for_time(change);
        part_end(part, work);
        return;
    }
    const char *group = group_name(change->group);
    if (!cache_group(work->cache, covey_text(group))) {
        change_fail(change, answer_failure(COVEY_NO_GROUP, "group %s has been removed", group));
        part_end(part, work);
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
    list_move(&held, &cluster->held_parts);
    for (struct list *link; (link = list_take(&held));)
        route_part(OWNER_OF(link, struct part, link), work);
}

void writes_expire(struct cluster *cluster, struct deferred_work *work, micros due) {
    for (struct timer *timer; (timer = timers_due(&cluster->write_deadlines, due));) {
        struct change *change = OWNER_OF(timer, struct change, deadline);
        fail_for_time(change);
        change_answer(change, work);
    }
    cache_wake_by(cluster->cache, timers_next(&cluster->write_deadlines));
}

/* Gives NULL, with the write's outcome set, if it is refused or there is nothing to do. */
static struct change *prepare(struct cluster *cluster, struct deferred_work *work,
                              struct write *write) {
    covey_error error;
    write->outcome = (struct answer){0};
    write->unreached = NULL;
    if (write->kind == WRITE_DELETE && write->key_count == 0)
        return NULL;
    if (write->kind == WRITE_SET &&
        group_check_value(write->group, write->keys[0], write->value.size, &error) != COVEY_OK) {
        write->outcome = answer_failure(error.status, "%s", error.message);
        return NULL;
    }
    struct change *change = change_new(cluster, write, work->now);
    if (!change)
        write->outcome.status = COVEY_OVERLOADED;
    return change;
}

static void launch(struct change *change, struct deferred_work *work, struct write *write) {
    struct cluster *cluster = change->cluster;
    bool is_full = cluster->write_bytes >= MOST_WRITE_BYTES;
    change->write = write;
    change_start(change);
    timers_add(&cluster->write_deadlines, &change->deadline, write->deadline);
    struct part *part = is_full ? NULL : part_whole(change);
    if (is_full)
        change_fail(change, answer_failure(COVEY_OVERLOADED, "too many writes are waiting"));
    if (part)
        route_part(part, work);
    if (change->parts > 1)
        cache_wake_by(cluster->cache, write->deadline);
    change_release(change, work);
}

void cluster_write(struct cluster *cluster, struct deferred_work *work, struct write *write) {
    static const enum counter counters[] = {[WRITE_SET] = COUNTER_SETS,
                                            [WRITE_DELETE] = COUNTER_DELETES,
                                            [WRITE_FLUSH] = COUNTER_FLUSHES};
    struct change *change = prepare(cluster, work, write);
    if (!change) {
        work_defer(work, &write->done);
        return;
    }
    if (!write->skips_owner)
        group_count(write->group, counters[write->kind], GREATER(write->key_count, 1));
    cluster_lock(cluster);
    launch(change, work, write);
    cluster_unlock(cluster, work);
}

/* A write that a peer has forwarded. */
struct peer_write {
    struct write write;
    struct reply_path *path;
    uint64_t id;
};

static void answer_peer(struct task *task, struct deferred_work *work) {
    (void)work;
    struct peer_write *held = OWNER_OF(task, struct peer_write, write.done);
    struct answer *outcome = &held->write.outcome;
    bool refused = outcome->status != COVEY_OK && !outcome->unfinished;
    struct buffer frame = {0};
    reply_begin(&frame, &held->id, refused ? outcome->status : COVEY_OK);
    if (refused) {
        put_str(&frame, answer_message(outcome));
    } else {
        put_map(&frame, 2);
        put_bool_field(&frame, "again", outcome->unfinished);
        put_text(&frame, "unreached");
        put_names(&frame, held->write.unreached);
    }
    held->path->send(held->path, &frame);
    held->path->release(held->path);
    answer_release(outcome);
    covey_names_destroy(held->write.unreached);
    free(held);
}

static void launch_for_peer(const struct incoming_call *incoming, struct write *write) {
    struct cluster *cluster = incoming->cluster;
    const struct sender *sender = &incoming->request->sender;
    struct change *change = prepare(cluster, incoming->work, write);
    if (!change) {
        work_defer(incoming->work, &write->done);
        return;
    }
    cluster_lock(cluster);
    incoming_sender(incoming);
    cluster_settle(cluster, incoming->work);
    const struct peer *peer = peer_by_name(cluster, sender->name);
    change->from_peer = true;
    change->sender = peer ? peer->id : NO_PEER;
    change->sender_epoch =
        peer && peer->incarnation == sender->incarnation ? sender->epoch : UINT64_MAX;
    launch(change, incoming->work, write);
    cluster_unlock(cluster, incoming->work);
}

void serve_write(const struct incoming_call *incoming) {
    const msgpack_object *fields = incoming->request->fields;
    const msgpack_object *ttl = read_field(fields, "ttl");
    micros timeout = LESSER(read_duration(read_field(fields, "timeout")), LIMIT_TIMEOUT);
    covey_bytes *keys;
    struct write write = {.done.run = answer_peer,
                          .group = incoming_group(incoming),
                          .ttl = ttl ? read_duration(ttl) : TTL_OF_GROUP,
                          .deadline = incoming->work->now + timeout};
    if (!incoming_keys(incoming, &keys, &write.key_count))
        return;
    write.keys = keys;
    write.kind = read_bytes(read_field(fields, "value"), &write.value) ? WRITE_SET : WRITE_DELETE;
    struct peer_write *held = NULL;
    if (!write.group)
        incoming_refuse(incoming, COVEY_NO_GROUP, "it has no such group");
    else if (write.kind == WRITE_SET ? write.key_count != 1 : write.key_count > LIMIT_KEYS)
        incoming_refuse(incoming, COVEY_BAD_REQUEST, "the number of keys is wrong");
    else if (!(held = malloc(sizeof *held)))
        incoming_refuse(incoming, COVEY_OVERLOADED, "out of memory");
    if (held) {
        *held = (struct peer_write){write, incoming->path, incoming->request->id};
        launch_for_peer(incoming, &held->write);
    }
    free(keys);
}
