/* A peer's part of a write: one that it forwards to this node as the owner, and the two rounds of
 * its own invalidations. */
#include "cluster/serve.h"

#include "base/bounds.h"
#include "cache/apply_write.h"
#include "cache/cache.h"
#include "cluster/behind.h"
#include "cluster/confirm.h"
#include "cluster/fence.h"
#include "cluster/handoff.h"
#include "cluster/invalidate.h"
#include "cluster/lock.h"
#include "cluster/peer_events.h"
#include "cluster/route_write.h"

#include <stdlib.h>

/* A write that a peer has forwarded. */
struct peer_write {
    struct write write;
    struct reply_path *path;
    uint64_t id;
};

static void answer_peer(struct task *task, struct deferred_work *work) {
    (void)work;
    struct peer_write *forwarded = OWNER_OF(task, struct peer_write, write.done);
    struct buffer frame = {0};
    if (forwarded->write.outcome.unfinished) {
        reply_begin(&frame, &forwarded->id, COVEY_OK);
        put_map(&frame, 1);
        put_bool_field(&frame, "again", true);
    } else {
        write_put_reply(&frame, forwarded->id, &forwarded->write, true, true);
    }
    forwarded->path->send(forwarded->path, &frame);
    forwarded->path->release(forwarded->path);
    write_release(&forwarded->write);
    free(forwarded);
}

/* The sender has read the time off the clock of one run of this node. */
static micros apply_by(const struct incoming_call *incoming) {
    const msgpack_object *fields = incoming->request->fields;
    const msgpack_object *until = read_field(fields, "until");
    if (!until)
        return NEVER;
    return read_count(fields, "to") == incoming->cluster->membership->incarnation
               ? read_duration(until)
               : 0;
}

static void route_for_peer(const struct incoming_call *incoming, struct write *write) {
    struct cluster *cluster = incoming->cluster;
    const struct sender *sender = &incoming->request->sender;
    struct change *change = write_prepare(cluster, incoming->work, write);
    if (!change)
        return;
    cluster_lock(cluster);
    peer_observe_sender(incoming);
    cluster_settle(cluster, incoming->work);
    const struct peer *peer = peer_by_name(cluster->membership, sender->name);
    change->from_peer = true;
    change->apply_by = apply_by(incoming);
    change->sender = peer ? peer->id : NO_PEER;
    change->sender_epoch =
        peer && peer->status.incarnation == sender->incarnation ? sender->epoch : UINT64_MAX;
    write_route(change, incoming->work, write);
    cluster_unlock(cluster, incoming->work);
}

/* All but the keys. */
static struct write read_write(const struct incoming_call *incoming) {
    const msgpack_object *fields = incoming->request->fields;
    const msgpack_object *ttl = read_field(fields, "ttl");
    micros timeout = LESSER(read_duration(read_field(fields, "timeout")), LIMIT_TIMEOUT);
    struct write write = {.done.run = answer_peer,
                          .group = incoming_group(incoming),
                          .ttl = ttl ? read_duration(ttl) : TTL_OF_GROUP,
                          .deadline = incoming->work->now + timeout};
    struct write_condition *condition = &write.condition;
    condition->removes = !read_bytes(read_field(fields, "value"), &write.value);
    condition->expects_absent = !read_bytes(read_field(fields, "expected"), &condition->expected);
    condition->token = read_count(fields, "token");
    condition->hold = LESSER(read_duration(read_field(fields, "hold")), LIMIT_TIMEOUT);
    while (write_names(write.kind)->peer_op != incoming->request->op)
        write.kind++;
    if (write.kind == WRITE_SET && condition->removes)
        write.kind = WRITE_DELETE;
    return write;
}

void serve_write(const struct incoming_call *incoming) {
    struct write write = read_write(incoming);
    covey_bytes *keys;
    if (!incoming_keys(incoming, &keys, &write.key_count))
        return;
    write.keys = keys;
    struct peer_write *forwarded = NULL;
    covey_error error;
    if (!write.group)
        incoming_refuse(incoming, COVEY_NO_GROUP, "it has no such group");
    else if (write.kind == WRITE_DELETE ? write.key_count > LIMIT_KEYS : write.key_count != 1)
        incoming_refuse(incoming, COVEY_BAD_REQUEST, "the number of keys is wrong");
    else if (write_check(&write, &error) != COVEY_OK)
        incoming_refuse(incoming, error.status, error.message);
    else if (!(forwarded = malloc(sizeof *forwarded)))
        incoming_refuse(incoming, COVEY_OVERLOADED, "out of memory");
    if (forwarded) {
        *forwarded = (struct peer_write){write, incoming->path, incoming->request->id};
        route_for_peer(incoming, &forwarded->write);
    }
    free(keys);
}

void serve_drop(const struct incoming_call *incoming) {
    struct cluster *cluster = incoming->cluster;
    const msgpack_object *round = read_field(incoming->request->fields, "round");
    const msgpack_object *age = read_field(incoming->request->fields, "age");
    /* A group that has been removed counts too, for peers may still have hot copies from it. */
    struct group *group = incoming_any_group(incoming);
    micros now = incoming->work->now;
    covey_bytes *keys;
    size_t count;
    if (!incoming_keys(incoming, &keys, &count))
        return;
    cluster_lock(cluster);
    /* Before the drop, so that neither a set which the sender gave up on nor a value from a node
     * that is behind can follow it. */
    peer_observe_sender(incoming);
    const struct sender *sender = &incoming->request->sender;
    struct peer *peer = peer_by_name(cluster->membership, sender->name);
    bool is_known = peer && peer->status.incarnation == sender->incarnation;
    if (is_known)
        behind_take(cluster, incoming->work, peer, incoming->request->fields, true);
    cluster_settle(cluster, incoming->work);
    struct peer_moment writer = {peer ? peer->id : NO_PEER, sender->incarnation,
                                 read_count(incoming->request->fields, "applied")};
    struct effect effect = {.tombstone_until =
                                round ? tombstone_until(cluster, now, read_duration(round)) : 0,
                            .writer = is_known && writer.serial ? &writer : NULL};
    if (group && age && count == 0 && store_entries(group_store(group)) > 0)
        LOG_WARN(
            cluster->membership->log,
            "node %.*s says that this node may have missed any write to group %s: dropping all "
            "entries",
            (int)sender->name.size, (const char *)sender->name.data, group_name(group));
    if (group)
        drop_here(incoming->work, group, keys, count, &effect);
    /* If this node passed entries on while it had missed a write, others may have the old value. */
    bool gave =
        age && handoff_has_given_since(cluster, now - read_duration(age) -
                                                    cluster->membership->settings.down_after);
    micros fence = group ? fence_for_any_key(cluster, group) : 0;
    cluster_unlock(cluster, incoming->work);
    buffer_free(&effect.holders);
    if (is_known || read_length(read_field(incoming->request->fields, "owes")) == 0)
        confirm(incoming, &(struct confirmation){group, keys, count, fence, effect.leased, gave});
    else
        incoming_refuse(incoming, COVEY_UNAVAILABLE, "this node has yet to be pinged");
    free(keys);
}

void serve_recall(const struct incoming_call *incoming) {
    struct group *group = incoming_any_group(incoming);
    covey_bytes *keys;
    size_t count;
    if (!incoming_keys(incoming, &keys, &count))
        return;
    if (group)
        recall_here(group, keys, count);
    confirm(incoming, &(struct confirmation){.group = group, .keys = keys, .key_count = count});
    free(keys);
}
