/* Answering a peer's fetch, claim or peek. The answers that are ready together go back in one
 * message. */
#include "cluster/serve.h"

#include "base/bounds.h"
#include "cache/budget.h"
#include "cache/migration.h"
#include "cache/read.h"
#include "cache/token.h"
#include "cluster/behind.h"
#include "cluster/giver.h"
#include "cluster/handoff.h"
#include "cluster/item.h"
#include "cluster/lock.h"
#include "cluster/peer_events.h"
#include "cluster/swap.h"
#include "membership/health.h"
#include "membership/senders.h"

#include <stdlib.h>

/* Answers go out once they reach this size, so that a frame stays far below the limit. */
#define FULL_FRAME MIB

/* Items on their way back to the peer. */
struct item_batch {
    struct reply_path *path;
    uint64_t id;
    bool is_peek;
    const bool *busy;         /* for the peek before a swap; else NULL */
    struct buffer reached_by; /* that field, for any other peek */
    struct buffer items;
    size_t count;
};

static void batch_send(struct item_batch *batch) {
    if (batch->count == 0)
        return;
    struct buffer frame = {0};
    buffer_reserve(&frame, batch->items.size + 32);
    reply_begin(&frame, &batch->id, COVEY_OK);
    put_map(&frame, batch->is_peek ? 2 : 1);
    if (batch->busy)
        put_bool_field(&frame, "busy", *batch->busy);
    else if (batch->is_peek)
        buffer_append(&frame, batch->reached_by.data, batch->reached_by.size);
    put_text(&frame, "items");
    put_array(&frame, batch->count);
    buffer_append(&frame, batch->items.data, batch->items.size);
    frame.failed |= batch->items.failed || batch->reached_by.failed;
    batch->path->send(batch->path, &frame);
    buffer_free(&batch->items);
    batch->count = 0;
}

/* A peer that is behind with its reading is told to ask again. It sees that only after it has read
 * what came before, so this paces it. */
static void batch_add(struct item_batch *batch, size_t index, const struct answer *answer,
                      micros now) {
    bool is_large = answer->status == COVEY_OK && answer->entry && answer->entry->value_size > 64;
    bool waits = is_large && !answer->token && !batch->busy && !batch->path->has_room(batch->path);
    put_item(&batch->items, index, waits ? &(struct answer){.unfinished = true} : answer,
             batch->is_peek, now);
    batch->count++;
    if (batch->items.size >= FULL_FRAME)
        batch_send(batch);
}

struct fetch_read {
    struct read read;
    struct served_fetch *fetch;
};

/* The keys' bytes follow the reads. */
struct served_fetch {
    pthread_mutex_t lock; /* reads finish on any thread; it is taken after a stripe's */
    struct item_batch batch;
    struct task send_ready;
    bool send_due;
    bool found_full;
    size_t open;
    struct cluster *cluster;
    peer_id sender; /* NO_PEER if it was not in contact when it asked */
    uint64_t incarnation;
    struct group *group;
    size_t size;
    struct fetch_read reads[];
};

static void send_ready(struct task *task, struct deferred_work *work) {
    (void)work;
    struct served_fetch *fetch = OWNER_OF(task, struct served_fetch, send_ready);
    pthread_mutex_lock(&fetch->lock);
    batch_send(&fetch->batch);
    fetch->send_due = false;
    bool last = fetch->open == 0;
    pthread_mutex_unlock(&fetch->lock);
    if (last) {
        fetch->batch.path->release(fetch->batch.path);
        pthread_mutex_destroy(&fetch->lock);
        group_free(fetch->group, fetch, fetch->size);
    }
}

/* With the fetch's lock held. */
static void send_soon(struct served_fetch *fetch, struct deferred_work *work) {
    if (!fetch->send_due)
        work_defer(work, &fetch->send_ready);
    fetch->send_due = true;
}

static void read_overtaken(struct read *overtaken, struct deferred_work *work) {
    struct fetch_read *read = OWNER_OF(overtaken, struct fetch_read, read);
    struct served_fetch *fetch = read->fetch;
    pthread_mutex_lock(&fetch->lock);
    put_item(&fetch->batch.items, (size_t)(read - fetch->reads),
             &(struct answer){.overtaken = true}, false, work->now);
    fetch->batch.count++;
    send_soon(fetch, work);
    pthread_mutex_unlock(&fetch->lock);
}

static bool has_lost_sender(const struct served_fetch *fetch) {
    cluster_lock(fetch->cluster);
    const struct peer *peer = peer_by_id(fetch->cluster->membership, fetch->sender);
    bool is_there =
        peer && peer_is_reachable(peer) && peer->status.incarnation == fetch->incarnation;
    cluster_unlock(fetch->cluster, NULL);
    return fetch->sender != NO_PEER && !is_there;
}

/* Each waiter of a node that has died would hold up the others for as long as a token lasts. */
static void release_if_lost(const struct served_fetch *fetch, struct read *read,
                            struct deferred_work *work) {
    if (!read->answer.token || !has_lost_sender(fetch))
        return;
    cache_release(work, read->group, read->key, read->answer.token);
    read->answer.unfinished = true;
}

static void read_done(struct task *task, struct deferred_work *work) {
    struct fetch_read *read = OWNER_OF(task, struct fetch_read, read.done);
    struct served_fetch *fetch = read->fetch;
    release_if_lost(fetch, &read->read, work);
    pthread_mutex_lock(&fetch->lock);
    batch_add(&fetch->batch, (size_t)(read - fetch->reads), &read->read.answer, work->now);
    answer_release(&read->read.answer);
    fetch->open--;
    send_soon(fetch, work);
    pthread_mutex_unlock(&fetch->lock);
}

/* Only such a sender may have hot copies, for a recall must be able to reach it. The cluster's lock
 * is taken only if the sender says something new of itself. */
static peer_id sender_in_contact(const struct incoming_call *incoming) {
    struct cluster *cluster = incoming->cluster;
    peer_id id = senders_find(cluster->membership, &incoming->request->sender);
    if (id != NO_PEER)
        return id;
    cluster_lock(cluster);
    struct peer *peer = peer_observe_sender(incoming);
    cluster_settle(cluster, incoming->work); /* before other fetches can skip the lock */
    if (peer && peer_is_reachable(peer)) {
        senders_add(cluster->membership, peer);
        id = peer->id;
    }
    cluster_unlock(cluster, incoming->work);
    return id;
}

/* The size of a served_fetch for these keys, or 0 if they are malformed. */
static size_t size_for(const msgpack_object *keys) {
    size_t size = sizeof(struct served_fetch);
    for (size_t i = 0; i < read_length(keys); i++) {
        covey_bytes key;
        if (!read_peer_key(read_item(read_item(keys, i), 0), &key))
            return 0;
        size += sizeof(struct fetch_read) + key.size;
    }
    return read_length(keys) > 0 && read_length(keys) <= LIMIT_KEYS ? size : 0;
}

static void start_reads(const struct incoming_call *incoming, struct served_fetch *fetch,
                        const msgpack_object *keys) {
    peer_id sender = fetch->sender = sender_in_contact(incoming);
    size_t count = read_length(keys);
    char *key_space = (char *)&fetch->reads[count];
    for (size_t i = 0; i < count; i++) {
        const msgpack_object *item = read_item(keys, i);
        micros timeout = LESSER(read_duration(read_item(item, 1)), LIMIT_TIMEOUT);
        struct read *read = &fetch->reads[i].read;
        fetch->reads[i].fetch = fetch;
        *read = (struct read){.done.run = read_done,
                              .overtaken = read_overtaken,
                              .group = fetch->group,
                              .from_peer = true,
                              .must_not_wait = fetch->found_full,
                              .peer = read_flag(read_item(item, 2)) ? sender : NO_PEER,
                              .deadline.due = incoming->work->now + timeout};
        read_uint(read_item(item, 3), &read->version);
        read->hold = LESSER(read_duration(read_item(item, 4)), LIMIT_TIMEOUT);
        read->is_repeat = read_flag(read_item(item, 5));
        read_bytes(read_item(item, 0), &read->key);
        read->key = bytes_copy(key_space, read->key);
        key_space += read->key.size;
        cache_read(incoming->work, read);
    }
}

void serve_fetch(const struct incoming_call *incoming) {
    const msgpack_object *keys = read_field(incoming->request->fields, "keys");
    struct group *group = incoming_group(incoming);
    size_t size = size_for(keys);
    if (!group || size == 0) {
        incoming_refuse(incoming, group ? COVEY_BAD_REQUEST : COVEY_NO_GROUP,
                        group ? "the keys are malformed" : "it has no such group");
        return;
    }
    /* Not refused at the group's bound, for the keys may all be hits; those that would have to
     * wait are refused one by one. */
    bool found_full = group_is_full(group);
    struct served_fetch *fetch = group_allocate(group, size);
    if (!fetch) {
        incoming_refuse(incoming, COVEY_OVERLOADED, "too many requests are waiting");
        return;
    }
    pthread_mutex_init(&fetch->lock, NULL);
    fetch->batch = (struct item_batch){.path = incoming->path, .id = incoming->request->id};
    fetch->send_ready.run = send_ready;
    fetch->open = read_length(keys);
    fetch->found_full = found_full;
    fetch->cluster = incoming->cluster;
    fetch->incarnation = incoming->request->sender.incarnation;
    fetch->group = group;
    fetch->size = size;
    start_reads(incoming, fetch, keys);
}

/* What a peer stores before it is up here may be dropped by a replay, or passed over by this node's
 * own swaps. See swap.h for the rest. */
static void serve_peek_for_swap(const struct incoming_call *incoming, covey_bytes key,
                                micros waited) {
    struct cluster *cluster = incoming->cluster;
    struct group *group = incoming_group(incoming);
    struct answer answer = {.unfinished = true};
    micros now = incoming->work->now;
    cluster_lock(cluster);
    const struct peer *peer = peer_observe_sender(incoming);
    bool busy = !peer || peer_state(peer) != PEER_UP || peer_is_behind(peer) ||
                !incoming->path->has_room(incoming->path) ||
                (group && !swaps_give_way(cluster, peer, group, key, waited, now));
    if (!busy && group && !others_will_replay(cluster, cluster->membership->name) &&
        cache_peek(incoming->work, group, key, &answer))
        handoff_note_given(cluster, now);
    cluster_unlock(cluster, incoming->work);
    struct item_batch batch = {
        .path = incoming->path, .id = incoming->request->id, .is_peek = true, .busy = &busy};
    batch_add(&batch, 0, &answer, now);
    answer_release(&answer);
    batch_send(&batch);
    incoming->path->release(incoming->path);
}

void serve_peek(const struct incoming_call *incoming) {
    covey_bytes *keys;
    size_t count;
    if (!incoming_keys(incoming, &keys, &count))
        return;
    const msgpack_object *swap = read_field(incoming->request->fields, "swap");
    if (swap && count == 1) {
        serve_peek_for_swap(incoming, keys[0], read_duration(swap));
        free(keys);
        return;
    }
    struct group *group = incoming_group(incoming);
    struct item_batch batch = {
        .path = incoming->path, .id = incoming->request->id, .is_peek = true};
    cluster_lock(incoming->cluster);
    const struct peer *peer = peer_observe_sender(incoming);
    bool heeds_must_revalidate = peer_heeds_must_revalidate(peer);
    bool known =
        peer || peer_by_name(incoming->cluster->membership, incoming->request->sender.name);
    bool willing = group && known &&
                   !others_will_replay(incoming->cluster, incoming->cluster->membership->name);
    if (willing)
        handoff_note_given(incoming->cluster, incoming->work->now);
    put_reached_by(incoming->cluster->membership, &batch.reached_by);
    cluster_unlock(incoming->cluster, incoming->work);

    for (size_t i = 0; i < count; i++) {
        struct answer answer = {.unfinished = true};
        if (willing)
            cache_peek(incoming->work, group, keys[i], &answer);
        answer.unfinished |= answer.must_revalidate && !heeds_must_revalidate;
        batch_add(&batch, i, &answer, incoming->work->now);
        answer_release(&answer);
    }
    free(keys);
    batch_send(&batch);
    buffer_free(&batch.reached_by);
    if (count == 0)
        incoming_refuse(incoming, COVEY_BAD_REQUEST, "there are no keys");
    else
        incoming->path->release(incoming->path);
}
