#include "cluster/fetch_call.h"

#include "base/bounds.h"
#include "cache/group.h"
#include "cache/read.h"
#include "cluster/forward.h"
#include "cluster/giver.h"
#include "cluster/item.h"
#include "cluster/lock.h"
#include "cluster/route_write.h"
#include "membership/calls.h"
#include "membership/health.h"

#include <stdlib.h>

struct fetch_call {
    struct peer_call call;
    struct cluster *cluster;
    micros sent;
    size_t open;
    size_t count;
    struct peer_read *peer_reads[]; /* NULL once answered */
};

/* If the reader has gone, the other waiters should not have to wait for the token to lapse. */
static void take_token(struct cluster *cluster, struct deferred_work *work,
                       struct peer_read *peer_read, const struct answer *answer) {
    char space[LIMIT_KEY];
    covey_bytes key = bytes_copy(space, peer_read->key);
    struct group *group = peer_read->group;
    if (!cache_answered(work, peer_read, answer) || answer_failed(answer))
        write_give_back(cluster, work, group, key, answer->token);
}

static bool take_answers(struct peer_call *call, struct deferred_work *work,
                         const struct reply *reply) {
    struct fetch_call *fetch_call = OWNER_OF(call, struct fetch_call, call);
    const msgpack_object *items = reply_is_ok(reply) ? read_field(reply->result, "items") : NULL;
    struct giver giver = {0};
    if (items && call->op == PEER_PEEK &&
        giver_is_trusted(fetch_call->cluster, call->peer, fetch_call->sent))
        giver = giver_read(fetch_call->cluster, reply->result, fetch_call->sent);
    for (size_t i = 0; i < read_length(items); i++) {
        uint64_t index;
        if (!read_uint(read_item(read_item(items, i), 0), &index) || index >= fetch_call->count ||
            !fetch_call->peer_reads[index])
            continue;
        struct peer_read *peer_read = fetch_call->peer_reads[index];
        struct answer answer = read_item_answer(read_item(items, i), peer_read);
        answer.overtaken &= !peer_read->peek;
        answer.giver = &giver;
        if (!answer.overtaken) {
            fetch_call->peer_reads[index] = NULL;
            fetch_call->open--;
        }
        if (answer.token)
            take_token(fetch_call->cluster, work, peer_read, &answer);
        else
            cache_answered(work, peer_read, &answer);
        answer_release(&answer);
    }
    giver_free(&giver);
    return items && fetch_call->open > 0;
}

static void end_fetch_call(struct peer_call *call, struct deferred_work *work,
                           enum call_outcome how, const struct reply *reply) {
    struct fetch_call *fetch_call = OWNER_OF(call, struct fetch_call, call);
    struct answer refusal =
        how == CALL_ANSWERED ? refusal_of_old_owner(call, reply) : (struct answer){0};
    if (how == CALL_ANSWERED && reply->status == COVEY_NO_GROUP)
        refusal.status = COVEY_NO_GROUP; /* the cache loads the keys itself */
    else if (how == CALL_ANSWERED && fetch_call->open > 0 && refusal.status == COVEY_OK)
        refusal =
            answer_failure(reply->status == COVEY_OVERLOADED ? COVEY_OVERLOADED : COVEY_UNAVAILABLE,
                           "the owner, node %s, refused the fetch: %.*s", call->peer->name,
                           (int)reply->message.size, (const char *)reply->message.data);
    for (size_t i = 0; fetch_call->open > 0 && i < fetch_call->count; i++) {
        if (fetch_call->peer_reads[i])
            cache_answered(work, fetch_call->peer_reads[i], how == CALL_ANSWERED ? &refusal : NULL);
    }
    answer_release(&refusal);
    free(fetch_call);
}

static void put_peer_read(struct buffer *frame, const struct peer_read *peer_read, micros now) {
    if (!peer_read->peek)
        put_array(frame, peer_read->hold ? 6 : 4);
    put_bin(frame, peer_read->key);
    if (!peer_read->peek) {
        put_duration(frame, peer_read->deadline - now);
        put_bool(frame, peer_read->wants_lease);
        put_uint(frame, peer_read->version);
    }
    if (peer_read->hold) {
        put_duration(frame, peer_read->hold);
        put_bool(frame, peer_read->is_repeat);
    }
}

static enum peer_op op_of(const struct peer_read *peer_read) {
    return peer_read->peek ? PEER_PEEK : peer_read->hold ? PEER_CLAIM : PEER_FETCH;
}

/* The reads share a peer, a group and a kind. */
static void send_together(struct cluster *cluster, struct deferred_work *work,
                          struct list *peer_reads, size_t count) {
    const struct peer_read *first = OWNER_OF(peer_reads->next, struct peer_read, link);
    struct peer *peer = peer_by_id(cluster->membership, first->peer);
    bool lost = !peer || !peer_is_reachable(peer);
    struct fetch_call *fetch_call =
        lost ? NULL : malloc(sizeof *fetch_call + count * sizeof(struct peer_read *));
    if (!fetch_call) {
        const struct answer no_memory = {.status = COVEY_OVERLOADED};
        for (struct list *link; (link = list_take(peer_reads));)
            cache_answered(work, OWNER_OF(link, struct peer_read, link), lost ? NULL : &no_memory);
        return;
    }
    *fetch_call = (struct fetch_call){
        .call = {.peer = peer, .op = op_of(first), .end = end_fetch_call, .partial = take_answers},
        .cluster = cluster,
        .sent = work->now};
    micros deadline = 0;
    for (struct list *link; (link = list_take(peer_reads));) {
        struct peer_read *peer_read = OWNER_OF(link, struct peer_read, link);
        fetch_call->peer_reads[fetch_call->count++] = peer_read;
        deadline = GREATER(deadline, peer_read->deadline);
    }
    fetch_call->open = count;
    /* The owner ends a fetch itself, at the deadline. This end is for an answer that is lost. */
    if (!first->peek)
        deadline += cluster->membership->settings.down_after;

    struct buffer frame = {0};
    peer_call_begin(cluster->membership, &fetch_call->call, deadline, &frame, 2);
    put_text_field(&frame, "group", group_name(first->group));
    put_text(&frame, "keys");
    put_array(&frame, count);
    for (size_t i = 0; i < fetch_call->count; i++)
        put_peer_read(&frame, fetch_call->peer_reads[i], work->now);
    peer_call_send(cluster->membership, &fetch_call->call, &frame);
}

void peer_reads_send(void *context, struct deferred_work *work, struct list *peer_reads) {
    struct cluster *cluster = context;
    while (!list_is_empty(peer_reads)) {
        const struct peer_read first = *OWNER_OF(peer_reads->next, struct peer_read, link);
        struct list together;
        size_t count = 0;
        list_init(&together);
        LIST_EACH (at, peer_reads) {
            const struct peer_read *peer_read = OWNER_OF(at, struct peer_read, link);
            if (peer_read->peer != first.peer || peer_read->group != first.group ||
                op_of(peer_read) != op_of(&first))
                continue;
            list_remove(at);
            list_append(&together, at);
            if (++count == LIMIT_KEYS)
                break;
        }
        cluster_lock(cluster);
        send_together(cluster, work, &together, count);
        cluster_unlock(cluster, work);
    }
}
