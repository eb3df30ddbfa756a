/* Answering a peer's fetch or peek. What is ready at the end of a turn goes back in one message. */
#include "cluster/state.h"

#include "base/bounds.h"
#include "cache/read.h"
#include "cluster/item.h"

#include <stdlib.h>

/* Answers go out once they reach this size, so that a frame stays far below the limit. */
#define FULL_FRAME MIB

/* Items on their way back to the asker. */
struct parcel {
    struct reply_path *path;
    uint64_t id;
    struct buffer items;
    size_t count;
};

static void parcel_send(struct parcel *parcel) {
    if (parcel->count == 0)
        return;
    struct buffer frame = {0};
    buffer_reserve(&frame, parcel->items.size + 32);
    reply_begin(&frame, &parcel->id, COVEY_OK);
    put_map(&frame, 1);
    put_text(&frame, "items");
    put_array(&frame, parcel->count);
    buffer_append(&frame, parcel->items.data, parcel->items.size);
    frame.failed |= parcel->items.failed;
    parcel->path->send(parcel->path, &frame);
    buffer_free(&parcel->items);
    parcel->count = 0;
}

/* A peer that is behind with its reading is told to ask again. It sees that only after it has read
 * what came before, so this paces it. */
static void parcel_add(struct parcel *parcel, size_t index, const struct answer *answer,
                       micros now) {
    bool is_large = answer->status == COVEY_OK && answer->entry && answer->entry->value_size > 64;
    bool waits = is_large && !parcel->path->has_room(parcel->path);
    put_item(&parcel->items, index, waits ? &(struct answer){.unfinished = true} : answer, now);
    parcel->count++;
    if (parcel->items.size >= FULL_FRAME)
        parcel_send(parcel);
}

struct fetch_read {
    struct read read;
    struct fetch_visit *visit;
};

/* The keys' bytes follow the reads. */
struct fetch_visit {
    pthread_mutex_t lock; /* reads finish on any thread; it is taken after a stripe's */
    struct parcel parcel;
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
    struct fetch_visit *visit = OWNER_OF(task, struct fetch_visit, dispatch);
    pthread_mutex_lock(&visit->lock);
    parcel_send(&visit->parcel);
    visit->dispatch_due = false;
    bool last = visit->open == 0;
    pthread_mutex_unlock(&visit->lock);
    if (last) {
        visit->parcel.path->release(visit->parcel.path);
        pthread_mutex_destroy(&visit->lock);
        group_free(visit->group, visit, visit->size);
    }
}

/* With the visit's lock held. */
static void dispatch_soon(struct fetch_visit *visit, struct deferred_work *work) {
    if (!visit->dispatch_due)
        work_defer(work, &visit->dispatch);
    visit->dispatch_due = true;
}

static void read_overtaken(struct read *overtaken, struct deferred_work *work) {
    struct fetch_read *read = OWNER_OF(overtaken, struct fetch_read, read);
    struct fetch_visit *visit = read->visit;
    pthread_mutex_lock(&visit->lock);
    put_item(&visit->parcel.items, (size_t)(read - visit->reads),
             &(struct answer){.overtaken = true}, work->now);
    visit->parcel.count++;
    dispatch_soon(visit, work);
    pthread_mutex_unlock(&visit->lock);
}

static void read_done(struct task *task, struct deferred_work *work) {
    struct fetch_read *read = OWNER_OF(task, struct fetch_read, read.done);
    struct fetch_visit *visit = read->visit;
    pthread_mutex_lock(&visit->lock);
    parcel_add(&visit->parcel, (size_t)(read - visit->reads), &read->read.answer, work->now);
    answer_release(&read->read.answer);
    visit->open--;
    dispatch_soon(visit, work);
    pthread_mutex_unlock(&visit->lock);
}

/* The asker, if it may have leases: a recall must be able to reach it. */
static peer_id lessee_of(const struct visit *visit) {
    cluster_lock(visit->cluster);
    const struct peer *peer = visit_sender(visit);
    peer_id id = peer && is_reachable(peer) ? peer->id : NO_PEER;
    cluster_unlock(visit->cluster, visit->work);
    return id;
}

/* The size of a fetch_visit for these keys, or 0 if they are malformed. */
static size_t size_for(const msgpack_object *keys) {
    size_t size = sizeof(struct fetch_visit);
    for (size_t i = 0; i < read_length(keys); i++) {
        covey_bytes key;
        if (!read_peer_key(read_item(read_item(keys, i), 0), &key))
            return 0;
        size += sizeof(struct fetch_read) + key.size;
    }
    return read_length(keys) > 0 && read_length(keys) <= LIMIT_KEYS ? size : 0;
}

static void start_reads(const struct visit *visit, struct fetch_visit *fetch,
                        const msgpack_object *keys) {
    peer_id lessee = lessee_of(visit);
    size_t count = read_length(keys);
    char *key_space = (char *)&fetch->reads[count];
    for (size_t i = 0; i < count; i++) {
        const msgpack_object *item = read_item(keys, i);
        micros timeout = LESSER(read_duration(read_item(item, 1)), LIMIT_TIMEOUT);
        struct read *read = &fetch->reads[i].read;
        fetch->reads[i].visit = fetch;
        *read = (struct read){.done.run = read_done,
                              .overtaken = read_overtaken,
                              .group = fetch->group,
                              .from_peer = true,
                              .must_not_wait = fetch->found_full,
                              .peer = read_flag(read_item(item, 2)) ? lessee : NO_PEER,
                              .deadline.due = visit->work->now + timeout};
        read_uint(read_item(item, 3), &read->version);
        read_bytes(read_item(item, 0), &read->key);
        read->key = bytes_copy(key_space, read->key);
        key_space += read->key.size;
        cache_read(visit->work, read);
    }
}

void serve_fetch(const struct visit *visit) {
    const msgpack_object *keys = read_field(visit->request->fields, "keys");
    struct group *group = visit_group(visit);
    size_t size = size_for(keys);
    if (!group || size == 0) {
        visit_refuse(visit, group ? COVEY_BAD_REQUEST : COVEY_NO_GROUP,
                     group ? "the keys are malformed" : "it has no such group");
        return;
    }
    /* Not refused at the group's bound, for the keys may all be hits; those that would have to
     * wait are refused one by one. */
    bool found_full = group_is_full(group);
    struct fetch_visit *fetch = group_allocate_anyway(group, size);
    if (!fetch) {
        visit_refuse(visit, COVEY_OVERLOADED, "too many requests are waiting");
        return;
    }
    pthread_mutex_init(&fetch->lock, NULL);
    fetch->parcel = (struct parcel){.path = visit->path, .id = visit->request->id};
    fetch->dispatch.run = dispatch;
    fetch->open = read_length(keys);
    fetch->found_full = found_full;
    fetch->group = group;
    fetch->size = size;
    start_reads(visit, fetch, keys);
}

void serve_peek(const struct visit *visit) {
    covey_bytes *keys;
    size_t count;
    if (!visit_keys(visit, &keys, &count))
        return;
    struct group *group = visit_group(visit);
    struct parcel parcel = {.path = visit->path, .id = visit->request->id};
    cluster_lock(visit->cluster);
    bool known = visit_sender(visit) || peer_by_name(visit->cluster, visit->request->sender.name);
    bool willing = group && known && !others_owe(visit->cluster, visit->cluster->name);
    if (willing)
        visit->cluster->gave_at = visit->work->now;
    cluster_unlock(visit->cluster, visit->work);

    for (size_t i = 0; i < count; i++) {
        struct answer answer = {.unfinished = true};
        if (willing)
            cache_peek(visit->work, group, keys[i], &answer);
        parcel_add(&parcel, i, &answer, visit->work->now);
        answer_release(&answer);
    }
    free(keys);
    if (count == 0) {
        visit_refuse(visit, COVEY_BAD_REQUEST, "there are no keys");
        return;
    }
    parcel_send(&parcel);
    visit->path->release(visit->path);
}
