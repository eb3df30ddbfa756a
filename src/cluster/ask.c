/* Sending fetches and peeks. All that a turn asks of one peer and group goes in one message. The
 * answers come back in as many as it takes, so a slow key holds up no other. */
#include "cluster/state.h"

#include "base/bounds.h"
#include "cluster/item.h"

#include <stdlib.h>

struct inquiry {
    struct peer_call call;
    size_t open;
    size_t count;
    struct ask *asks[]; /* NULL once answered */
};

static bool take_answers(struct peer_call *call, struct turn *turn, const struct reply *reply) {
    struct inquiry *inquiry = OWNER_OF(call, struct inquiry, call);
    const msgpack_object *items = reply_is_ok(reply) ? read_field(reply->result, "items") : NULL;
    for (size_t i = 0; i < read_length(items); i++) {
        uint64_t index;
        if (!read_uint(read_item(read_item(items, i), 0), &index) || index >= inquiry->count ||
            !inquiry->asks[index])
            continue;
        struct ask *ask = inquiry->asks[index];
        struct answer answer = read_item_answer(read_item(items, i), ask->key, ask->sent);
        answer.overtaken &= !ask->peek;
        if (!answer.overtaken) {
            inquiry->asks[index] = NULL;
            inquiry->open--;
        }
        cache_answered(turn, ask, &answer);
        answer_release(&answer);
    }
    return items && inquiry->open > 0;
}

static void end_inquiry(struct peer_call *call, struct turn *turn, enum call_outcome how,
                        const struct reply *reply) {
    struct inquiry *inquiry = OWNER_OF(call, struct inquiry, call);
    struct answer refusal = {0};
    if (how == CALL_ANSWERED && inquiry->open > 0)
        refusal =
            answer_failure(reply->status == COVEY_OVERLOADED ? COVEY_OVERLOADED : COVEY_UNAVAILABLE,
                           "the owner, node %s, refused the fetch: %.*s", call->peer->name,
                           (int)reply->message.size, (const char *)reply->message.data);
    for (size_t i = 0; inquiry->open > 0 && i < inquiry->count; i++) {
        if (inquiry->asks[i])
            cache_answered(turn, inquiry->asks[i], how == CALL_ANSWERED ? &refusal : NULL);
    }
    answer_release(&refusal);
    free(inquiry);
}

static void put_ask(struct buffer *frame, const struct ask *ask, micros now) {
    if (!ask->peek)
        put_array(frame, 4);
    put_bin(frame, ask->key);
    if (!ask->peek) {
        put_duration(frame, ask->deadline - now);
        put_bool(frame, ask->wants_lease);
        put_uint(frame, ask->stamp);
    }
}

/* The asks share a peer, a group and a kind. */
static void send_together(struct cluster *cluster, struct turn *turn, struct list *asks,
                          size_t count) {
    const struct ask *first = OWNER_OF(asks->next, struct ask, link);
    struct peer *peer = peer_by_id(cluster, first->peer);
    bool lost = !peer || !is_reachable(peer);
    struct inquiry *inquiry = lost ? NULL : malloc(sizeof *inquiry + count * sizeof(struct ask *));
    if (!inquiry) {
        const struct answer no_memory = {.status = COVEY_OVERLOADED};
        for (struct list *link; (link = list_take(asks));)
            cache_answered(turn, OWNER_OF(link, struct ask, link), lost ? NULL : &no_memory);
        return;
    }
    *inquiry = (struct inquiry){.call = {.end = end_inquiry, .partial = take_answers}};
    micros deadline = 0;
    for (struct list *link; (link = list_take(asks));) {
        struct ask *ask = OWNER_OF(link, struct ask, link);
        inquiry->asks[inquiry->count++] = ask;
        deadline = GREATER(deadline, ask->deadline);
    }
    inquiry->open = count;
    /* The owner ends a fetch itself, at the deadline. This end is for an answer that is lost. */
    if (!first->peek)
        deadline += cluster->settings.down_after;

    struct buffer frame = {0};
    peer_call_begin(cluster, &inquiry->call, peer, deadline, &frame,
                    first->peek ? PEER_PEEK : PEER_FETCH, 2);
    put_text_field(&frame, "group", group_name(first->group));
    put_text(&frame, "keys");
    put_array(&frame, count);
    for (size_t i = 0; i < inquiry->count; i++)
        put_ask(&frame, inquiry->asks[i], turn->now);
    peer_call_send(&inquiry->call, &frame);
}

void asks_send(void *context, struct turn *turn, struct list *asks) {
    struct cluster *cluster = context;
    while (!list_is_empty(asks)) {
        const struct ask first = *OWNER_OF(asks->next, struct ask, link);
        struct list together;
        size_t count = 0;
        list_init(&together);
        LIST_EACH (at, asks) {
            const struct ask *ask = OWNER_OF(at, struct ask, link);
            if (ask->peer != first.peer || ask->group != first.group || ask->peek != first.peek)
                continue;
            list_remove(at);
            list_append(&together, at);
            if (++count == LIMIT_KEYS)
                break;
        }
        cluster_lock(cluster);
        send_together(cluster, turn, &together, count);
        cluster_unlock(cluster, turn);
    }
}
