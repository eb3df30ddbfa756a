/* Requests to peers. Each ends exactly once: with its reply, with its link, or at its deadline. */
#include "cluster/state.h"

struct sender sender_to(const struct cluster *cluster, const struct peer *peer) {
    return (struct sender){covey_text(cluster->name), cluster->incarnation, cluster->epoch,
                           peer->id, covey_text(peer->name)};
}

void peer_call_begin(struct cluster *cluster, struct peer_call *call, struct peer *peer,
                     micros deadline, struct buffer *frame, enum peer_op op, size_t field_count) {
    call->cluster = cluster;
    call->peer = peer;
    call->unsent = false;
    call->keyed = (struct keyed){.hash = ++cluster->last_call};
    keymap_add(&cluster->calls, &call->keyed);
    list_append(&peer->calls, &call->link);
    timers_add(&cluster->call_deadlines, &call->deadline, deadline);
    cache_wake_by(cluster->cache, deadline);
    struct sender sender = sender_to(cluster, peer);
    peer_request_begin(frame, call->keyed.hash, op, &sender, field_count);
}

/* It is not ended here, since the caller may be in the middle of a round of calls. */
static void give_up_soon(struct peer_call *call) {
    struct cluster *cluster = call->cluster;
    call->unsent = true;
    call->sent_through = 0;
    timers_remove(&cluster->call_deadlines, &call->deadline);
    timers_add(&cluster->call_deadlines, &call->deadline, 0);
    cache_wake_by(cluster->cache, 0);
}

void peer_call_send(struct peer_call *call, struct buffer *frame) {
    const struct transport *transport = &call->cluster->transport;
    if (frame->failed) {
        buffer_free(frame);
        give_up_soon(call);
        return;
    }
    call->sent_through = call->peer->bytes_sent += frame->size;
    if (peer_backlog(call->peer) >= BACKLOG_HOPELESS)
        cache_wake_by(call->cluster->cache, 0);
    transport->send(transport->context, call->peer->wire, call->peer->endpoint, frame);
}

void peer_call_end(struct peer_call *call, struct deferred_work *work, enum call_outcome how,
                   const struct reply *reply) {
    keymap_remove(&call->cluster->calls, &call->keyed);
    list_remove(&call->link);
    timers_remove(&call->cluster->call_deadlines, &call->deadline);
    call->end(call, work, how, reply);
}

void calls_expire(struct cluster *cluster, struct deferred_work *work) {
    const struct reply refusal = {.status = COVEY_OVERLOADED,
                                  .message = covey_text("(not asked: this node is out of memory)")};
    for (struct timer *timer; (timer = timers_due(&cluster->call_deadlines, work->now));) {
        struct peer_call *call = OWNER_OF(timer, struct peer_call, deadline);
        if (call->unsent)
            peer_call_end(call, work, CALL_ANSWERED, &refusal);
        else
            peer_call_end(call, work, CALL_TIMED_OUT, NULL);
    }
    cache_wake_by(cluster->cache, timers_next(&cluster->call_deadlines));
}

static void take_reply(struct peer_call *call, struct deferred_work *work,
                       const struct reply *reply) {
    struct peer *peer = call->peer;
    peer->bytes_gone = GREATER(peer->bytes_gone, call->sent_through);
    if (is_reachable(peer))
        peer->heard_at = GREATER(peer->heard_at, work->now);
    /* Others count on a call being over by its deadline, even if this process was frozen. */
    if (work->now >= call->deadline.due)
        peer_call_end(call, work, CALL_TIMED_OUT, NULL);
    else if (!call->partial || !call->partial(call, work, reply))
        peer_call_end(call, work, CALL_ANSWERED, reply);
}

void cluster_link_reply(struct cluster *cluster, struct deferred_work *work, link_id link,
                        const struct reply *reply) {
    cluster_lock(cluster);
    struct peer *peer = peer_by_link(cluster, link);
    struct keyed *found =
        reply->has_id ? keymap_find(&cluster->calls, reply->id, (covey_bytes){0}) : NULL;
    if (found && OWNER_OF(found, struct peer_call, keyed)->peer == peer)
        take_reply(OWNER_OF(found, struct peer_call, keyed), work, reply);
    cluster_unlock(cluster, work);
}
