#include "membership/calls.h"

#include "cache/cache.h"
#include "membership/health.h"

#include <stdlib.h>

#define BACKLOG_FULL (64 * MIB)
#define BACKLOG_OVERFLOW (256 * MIB)

struct calls {
    struct transport transport;
    struct keymap by_id;
    struct timers deadlines;
    uint64_t last_id;
};

struct peer_calls {
    link_id link; /* the peer's id and, below that, a count of its links */
    struct list open;
    size_t held;
    struct sent_bytes sent;
    /* What is known to have left this node. A link sends in order, so a reply vouches for all that
     * came before its request. */
    struct sent_bytes delivered;
};

struct calls *calls_new(const struct transport *transport) {
    struct calls *calls = calloc(1, sizeof *calls);
    if (calls)
        calls->transport = *transport;
    return calls;
}

struct peer_calls *peer_calls_new(peer_id id) {
    struct peer_calls *calls = calloc(1, sizeof *calls);
    if (calls) {
        calls->link = (link_id)id << 32;
        list_init(&calls->open);
    }
    return calls;
}

struct sender sender_to(const struct membership *membership, const struct peer *peer) {
    return (struct sender){covey_text(membership->name),
                           membership->incarnation,
                           membership->epoch,
                           peer->id,
                           covey_text(peer->name),
                           covey_text(membership->cluster_name)};
}

static void set_deadline(struct membership *membership, struct peer_call *call, micros deadline) {
    timers_add(&membership->calls->deadlines, &call->deadline, deadline);
    cache_wake_by(membership->cache, deadline);
}

void peer_call_begin(struct membership *membership, struct peer_call *call, micros deadline,
                     struct buffer *frame, size_t field_count) {
    call->unsent = false;
    call->sent_through = (struct sent_bytes){0};
    call->keyed = (struct keyed){.hash = ++membership->calls->last_id};
    keymap_add(&membership->calls->by_id, &call->keyed);
    list_append(&call->peer->calls->open, &call->link);
    call->peer->calls->held += call->held;
    set_deadline(membership, call, deadline);
    struct sender sender = sender_to(membership, call->peer);
    peer_request_begin(frame, call->keyed.hash, call->op, &sender, field_count);
}

void peer_call_send(struct membership *membership, struct peer_call *call, struct buffer *frame) {
    const struct transport *transport = &membership->calls->transport;
    struct peer_calls *calls = call->peer->calls;
    if (frame->failed) {
        /* It is not ended here, since the caller may be in the middle of a round of calls. */
        buffer_free(frame);
        call->unsent = true;
        timers_remove(&membership->calls->deadlines, &call->deadline);
        set_deadline(membership, call, 0);
        return;
    }
    calls->sent.all += frame->size;
    if (!peer_op_is_read(call->op))
        calls->sent.writes += frame->size;
    call->sent_through = calls->sent;
    if (peer_backlog_overflows(call->peer))
        cache_wake_by(membership->cache, 0);
    transport->send(transport->context, calls->link, call->peer->endpoint, frame);
}

static void end_call(struct membership *membership, struct deferred_work *work,
                     struct peer_call *call, enum call_outcome how, const struct reply *reply) {
    keymap_remove(&membership->calls->by_id, &call->keyed);
    timers_remove(&membership->calls->deadlines, &call->deadline);
    list_remove(&call->link);
    call->peer->calls->held -= call->held;
    call->end(call, work, how, reply);
}

void calls_take_reply(struct membership *membership, struct deferred_work *work, link_id link,
                      const struct reply *reply) {
    struct keyed *found =
        reply->has_id ? keymap_find(&membership->calls->by_id, reply->id, (covey_bytes){0}) : NULL;
    struct peer_call *call = found ? OWNER_OF(found, struct peer_call, keyed) : NULL;
    if (!call || call->peer->calls->link != link)
        return;
    struct peer_calls *calls = call->peer->calls;
    if (call->sent_through.all > calls->delivered.all)
        calls->delivered = call->sent_through;
    health_saw_reply(call->peer, work->now);
    /* Others count on a call being over by its deadline, even if this process was frozen. */
    if (work->now >= call->deadline.due)
        end_call(membership, work, call, CALL_TIMED_OUT, NULL);
    else if (!call->partial || !call->partial(call, work, reply))
        end_call(membership, work, call, CALL_ANSWERED, reply);
}

void calls_expire(struct membership *membership, struct deferred_work *work) {
    const struct timers *deadlines = &membership->calls->deadlines;
    const struct reply refusal = {.status = COVEY_OVERLOADED,
                                  .message = covey_text("(not asked: this node is out of memory)")};
    for (struct timer *timer; (timer = timers_due(deadlines, work->now));) {
        struct peer_call *call = OWNER_OF(timer, struct peer_call, deadline);
        if (call->unsent)
            end_call(membership, work, call, CALL_ANSWERED, &refusal);
        else
            end_call(membership, work, call, CALL_TIMED_OUT, NULL);
    }
    cache_wake_by(membership->cache, timers_next(deadlines));
}

struct peer *peer_by_link(const struct membership *membership, link_id link) {
    struct peer *peer = peer_by_id(membership, (peer_id)(link >> 32));
    return peer && peer->calls->link == link ? peer : NULL;
}

void peer_hang_up(struct membership *membership, struct deferred_work *work, struct peer *peer) {
    const struct transport *transport = &membership->calls->transport;
    transport->close(transport->context, peer->calls->link++);
    peer->calls->delivered = peer->calls->sent;
    struct list lost;
    list_init(&lost);
    list_move(&lost, &peer->calls->open);
    while (!list_is_empty(&lost))
        end_call(membership, work, OWNER_OF(lost.next, struct peer_call, link), CALL_LOST, NULL);
}

size_t peer_held_bytes(const struct peer *peer) {
    return peer->calls->held;
}

bool peer_backlog_is_full(const struct peer *peer) {
    return peer->calls->sent.writes - peer->calls->delivered.writes >= BACKLOG_FULL;
}

bool peer_backlog_overflows(const struct peer *peer) {
    return peer->calls->sent.all - peer->calls->delivered.all >= BACKLOG_OVERFLOW;
}
