/* Answering a peer's fetch or peek. What is ready at the end of a turn goes back in one message. */
#include "cluster/state.h"

#include "base/bounds.h"
#include "cache/read.h"
#include "cluster/item.h"

#include <stdlib.h>

/* Answers go out once they reach this size, so that a frame stays far below the limit. */
#define FULL_FRAME MIB

/* Items on their way back to the asker. */
struct item_batch {
    struct reply_path *path;
    uint64_t id;
    struct buffer items;
    size_t count;
};

static void batch_send(struct item_batch *item_batch) {
    if (item_batch->count == 0)
        return;
    struct buffer frame = {0};
    buffer_reserve(&frame, item_batch->items.size + 32);
    reply_begin(&frame, &item_batch->id, COVEY_OK);
    put_map(&frame, 1);
    put_text(&frame, "items");
    put_array(&frame, item_batch->count);
    buffer_append(&frame, item_batch->items.data, item_batch->items.size);
    frame.failed |= item_batch->items.failed;
    item_batch->path->send(item_batch->path, &frame);
    buffer_free(&item_batch->items);
    item_batch->count = 0;
}

/* A peer that is behind with its reading is told to ask again. It sees that only after it has read
 * what came before, so this paces it. */
static void batch_add(struct item_batch *item_batch, size_t index, const struct answer *answer,
                      micros now) {
    bool is_large = answer->status == COVEY_OK && answer->entry && answer->entry->value_size > 64;
    bool waits = is_large && !item_batch->path->has_room(item_batch->path);
    put_item(&item_batch->items, index, waits ? &(struct answer){.unfinished = true} : answer, now);
    item_batch->count++;
    if (item_batch->items.size >= FULL_FRAME)
        batch_send(item_batch);
}

struct fetch_read {
    struct read read;
    struct served_fetch *incoming;
};

/* The keys' bytes follow the reads. */
struct served_fetch {
    pthread_mutex_t lock; /* reads finish on any thread; it is taken after a stripe's */
    struct item_batch item_batch;
    struct task dispatch;
    bool dispatch_due;
    bool found_full;
    size_t open;
    struct group *group;
    size_t size;
    struct fetch_read reads[];
};

static void dispatch(struct task *task, struct deferred_work *work) {
    (void)work;
    struct served_fetch *incoming = OWNER_OF(task, struct served_fetch, dispatch);
    pthread_mutex_lock(&incoming->lock);
    batch_send(&incoming->item_batch);
    incoming->dispatch_due = false;
    bool last = incoming->open == 0;
    pthread_mutex_unlock(&incoming->lock);
    if (last) {
        incoming->item_batch.path->release(incoming->item_batch.path);
        pthread_mutex_destroy(&incoming->lock);
        group_free(incoming->group, incoming, incoming->size);
    }
}

/* With the visit's lock held. */
static void dispatch_soon(struct served_fetch *incoming, struct deferred_work *work) {
    if (!incoming->dispatch_due)
        work_defer(work, &incoming->dispatch);
    incoming->dispatch_due = true;
}

static void read_overtaken(struct read *overtaken, struct deferred_work *work) {
    struct fetch_read *read = OWNER_OF(overtaken, struct fetch_read, read);
    struct served_fetch *incoming = read->incoming;
    pthread_mutex_lock(&incoming->lock);
    put_item(&incoming->item_batch.items, (size_t)(read - incoming->reads),
             &(struct answer){.overtaken = true}, work->now);
    incoming->item_batch.count++;
    dispatch_soon(incoming, work);
    pthread_mutex_unlock(&incoming->lock);
}

static void read_done(struct task *task, struct deferred_work *work) {
    struct fetch_read *read = OWNER_OF(task, struct fetch_read, read.done);
    struct served_fetch *incoming = read->incoming;
    pthread_mutex_lock(&incoming->lock);
    batch_add(&incoming->item_batch, (size_t)(read - incoming->reads), &read->read.answer,
              work->now);
    answer_release(&read->read.answer);
    incoming->open--;
    dispatch_soon(incoming, work);
    pthread_mutex_unlock(&incoming->lock);
}

/* The asker, if it may have leases: a recall must be able to reach it. */
static peer_id lease_holder_of(const struct incoming_call *incoming) {
    cluster_lock(incoming->cluster);
    const struct peer *peer = incoming_sender(incoming);
    peer_id id = peer && is_reachable(peer) ? peer->id : NO_PEER;
    cluster_unlock(incoming->cluster, incoming->work);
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
    peer_id lease_holder = lease_holder_of(incoming);
    size_t count = read_length(keys);
    char *key_space = (char *)&fetch->reads[count];
    for (size_t i = 0; i < count; i++) {
        const msgpack_object *item = read_item(keys, i);
        micros timeout = LESSER(read_duration(read_item(item, 1)), LIMIT_TIMEOUT);
        struct read *read = &fetch->reads[i].read;
        fetch->reads[i].incoming = fetch;
        *read = (struct read){.done.run = read_done,
                              .overtaken = read_overtaken,
                              .group = fetch->group,
                              .from_peer = true,
                              .must_not_wait = fetch->found_full,
                              .peer = read_flag(read_item(item, 2)) ? lease_holder : NO_PEER,
                              .deadline.due = incoming->work->now + timeout};
        read_uint(read_item(item, 3), &read->version);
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
    struct served_fetch *fetch = group_allocate_anyway(group, size);
    if (!fetch) {
        incoming_refuse(incoming, COVEY_OVERLOADED, "too many requests are waiting");
        return;
    }
    pthread_mutex_init(&fetch->lock, NULL);
    fetch->item_batch = (struct item_batch){.path = incoming->path, .id = incoming->request->id};
    fetch->dispatch.run = dispatch;
    fetch->open = read_length(keys);
    fetch->found_full = found_full;
    fetch->group = group;
    fetch->size = size;
    start_reads(incoming, fetch, keys);
}

void serve_peek(const struct incoming_call *incoming) {
    covey_bytes *keys;
    size_t count;
    if (!incoming_keys(incoming, &keys, &count))
        return;
    struct group *group = incoming_group(incoming);
    struct item_batch item_batch = {.path = incoming->path, .id = incoming->request->id};
    cluster_lock(incoming->cluster);
    bool known = incoming_sender(incoming) ||
                 peer_by_name(incoming->cluster, incoming->request->sender.name);
    bool willing =
        group && known && !others_will_replay(incoming->cluster, incoming->cluster->name);
    if (willing)
        incoming->cluster->gave_at = incoming->work->now;
    cluster_unlock(incoming->cluster, incoming->work);

    for (size_t i = 0; i < count; i++) {
        struct answer answer = {.unfinished = true};
        if (willing)
            cache_peek(incoming->work, group, keys[i], &answer);
        batch_add(&item_batch, i, &answer, incoming->work->now);
        answer_release(&answer);
    }
    free(keys);
    if (count == 0) {
        incoming_refuse(incoming, COVEY_BAD_REQUEST, "there are no keys");
        return;
    }
    batch_send(&item_batch);
    incoming->path->release(incoming->path);
}
