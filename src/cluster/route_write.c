#include "cluster/route_write.h"

#include "base/bounds.h"
#include "cache/apply_write.h"
#include "cache/cache.h"
#include "cache/token.h"
#include "cluster/forward.h"
#include "cluster/invalidate.h"
#include "cluster/swap.h"
#include "cluster/view.h"

#include <stdlib.h>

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

/* A sender that gives up on this node raises its epoch, or waits until the write is too late. */
static bool is_abandoned(const struct change *change, micros now) {
    const struct peer *sender = peer_by_id(change->cluster->membership, change->sender);
    return now >= change->apply_by || (sender && sender->status.epoch != change->sender_epoch);
}

static bool is_sent_back(const struct change *change, struct route route, micros now) {
    return write_stores(change->kind) && change->from_peer &&
           (is_abandoned(change, now) || route.is_parting);
}

static void swap_when_ready(struct part *part, struct deferred_work *work) {
    struct change *change = part->change;
    covey_value *held;
    /* Such a swap only reads what is here, as a get would. */
    if (cache_swap_conflicts(work, change->group, part->keys[0], change->expected, &held)) {
        change_take_conflict(change, held);
        part_end(part, work);
        return;
    }
    enum swap_step step = swap_prepare(part, work);
    if (step == SWAP_MAY_APPLY)
        invalidate(part, work, false);
    else if (step == SWAP_PAUSES)
        hold(part);
}

static void send_part(struct part *part, struct deferred_work *work, struct route route) {
    struct change *change = part->change;
    struct cluster *cluster = change->cluster;
    part->route_again = route_part;
    if (route.foreign)
        work->foreign = true;
    if (route.kind == ROUTE_PEER) {
        if (!forward(part, work, peer_by_id(cluster->membership, route.peer)))
            hold(part);
    } else if (route.kind == ROUTE_HOLD) {
        hold(part);
    } else if (is_sent_back(change, route, work->now)) {
        change_fail(change, answer_ask_again());
        part_end(part, work);
    } else if (change->kind == WRITE_SWAP &&
               (route.foreign || !may_write_alone(cluster, work->now))) {
        swap_when_ready(part, work);
    } else {
        answer_release(&part->swap.offer); /* from before the cluster settled */
        invalidate(part, work, !route.foreign);
    }
}

static struct route route_key(const struct change *change, covey_bytes key) {
    struct route route = view_route(view_current(change->cluster), key, change->from_peer);
    if (route.kind != ROUTE_PEER)
        route.peer = NO_PEER;
    return route;
}

static enum token_result use_token(struct part *part, struct deferred_work *work) {
    struct change *change = part->change;
    if (change->kind == WRITE_FILL)
        return cache_fill(work, change->group, change->entry, change->token, change->ttl);
    return change->kind == WRITE_RENEW
               ? cache_renew(work, change->group, part->keys[0], change->token, change->hold)
               : cache_release(work, change->group, part->keys[0], change->token);
}

/* A token that this node knows is good here, whoever owns the key. Any other is void, unless the
 * owner knows it. */
static void route_token(struct part *part, struct deferred_work *work) {
    struct change *change = part->change;
    enum token_result result = use_token(part, work);
    struct route route = route_key(change, part->keys[0]);
    bool is_elsewhere = result == TOKEN_UNKNOWN && !change->from_peer;
    change->succeeded = result == TOKEN_USED;
    if (change->succeeded && change->kind == WRITE_FILL) /* the last value may have been evicted */
        clients_recall(work, change->group, part->keys, 1, NULL);
    if (is_elsewhere && route.kind != ROUTE_HERE)
        send_part(part, work, route);
    else
        part_end(part, work);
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
    list_remove(&part->swap.link);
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
    if (write_uses_token(change->kind)) {
        route_token(part, work);
        return;
    }
    if (forward_may_still_land(part, work)) {
        hold(part);
        return;
    }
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
    write->succeeded = write->may_have_applied = false;
    if (!change)
        work_defer(work, &write->done);
    return change;
}

bool write_route(struct change *change, struct deferred_work *work, struct write *write) {
    bool is_full = changes_bytes(change->cluster) >= MOST_WRITE_BYTES;
    change_start(change, write);
    struct part *part = is_full ? NULL : part_whole(change);
    if (is_full)
        change_fail(change, answer_failure(COVEY_OVERLOADED, "too many writes are waiting"));
    if (part)
        route_part(part, work);
    bool is_done = change->parts == 1;
    if (!is_done)
        cache_wake_by(work->cache, change->deadline.due);
    change_release(change, work);
    return is_done;
}

void write_give_back(struct cluster *cluster, struct deferred_work *work, struct group *group,
                     covey_bytes key, uint64_t token) {
    struct write write = {.group = group,
                          .kind = WRITE_RELEASE,
                          .keys = &key,
                          .key_count = 1,
                          .condition.token = token,
                          .deadline = work->now + DEFAULT_TIMEOUT};
    struct change *change = change_new(cluster, &write, work->now);
    if (change)
        write_route(change, work, NULL);
}
