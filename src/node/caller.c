#include "node/caller.h"

#include "base/hash.h"
#include "base/random.h"

#include <stdlib.h>

/* docs/protocol.md states these. Once all callers together have left too much unread, each gets a
 * sixty-fourth as much. */
#define REFUSE_AT (64 * MIB)
#define DROP_AT (160 * MIB)
#define CROWDED_AT (512 * MIB)

enum {
    MESSAGE_OVERHEAD = 128,
    /* Counting needs a callback, and that an allocation. Messages leave in order, so one small
     * reply in many carries the count for those before it. */
    COUNTED_EVERY = 16 * KIB,
};

/* A buffer that libzmq has on loan. */
struct loan {
    _Atomic(struct caller *) caller; /* atomic so that ThreadSanitizer sees the hand-over */
    size_t charge;
    bool is_small;
};

static void caller_release(struct caller *caller) {
    if (atomic_fetch_sub_explicit(&caller->references, 1, memory_order_acq_rel) == 1)
        free(caller);
}

static size_t limit_for(const struct caller *caller, size_t limit) {
    uint64_t total =
        atomic_load_explicit(&caller->node->counters[NODE_UNREAD_BYTES], memory_order_relaxed);
    return total < CROWDED_AT ? limit : limit / 64;
}

bool caller_has_room(const struct caller *caller) {
    return atomic_load_explicit(&caller->unread, memory_order_relaxed) <
           limit_for(caller, REFUSE_AT);
}

/* Runs on any thread, libzmq's too. */
static void loan_returned(void *data, void *hint) {
    struct loan *loan = hint;
    struct caller *caller = loan->caller;
    caller->unread -= loan->charge;
    if (loan->is_small)
        caller->unread_small -= loan->charge;
    node_count(caller->node, NODE_UNREAD_BYTES, -(uint64_t)loan->charge);
    caller_release(caller);
    free(data);
    free(loan);
}

/* Takes `data`, also when it fails. */
static bool lend(struct caller *caller, void *data, size_t size, size_t charge,
                 zmq_msg_t *message) {
    struct loan *loan = malloc(sizeof *loan);
    if (!loan) {
        free(data);
        return false;
    }
    caller->references++;
    caller->unread += charge;
    loan->is_small = size <= SMALL_REPLY;
    if (loan->is_small)
        caller->unread_small += charge;
    node_count(caller->node, NODE_UNREAD_BYTES, charge);
    loan->charge = charge;
    loan->caller = caller;
    if (zmq_msg_init_data(message, data, size, loan_returned, loan) == 0)
        return true;
    loan_returned(data, loan);
    return false;
}

bool caller_wrap(struct caller *caller, struct buffer *reply, zmq_msg_t *message) {
    size_t size = reply->size;
    bool whole = !reply->failed;
    buffer_reset(reply);
    if (!whole)
        return false;
    if (size <= SMALL_REPLY) {
        if (zmq_msg_init_size(message, size) != 0)
            return false;
        memcpy(zmq_msg_data(message), reply->data, size);
        return true;
    }
    /* A buffer that fits is given away, and a roomy one is kept for the next reply. */
    char *data = reply->data;
    if (size >= 64 * KIB && size >= reply->capacity - reply->capacity / 8)
        *reply = (struct buffer){0};
    else if ((data = malloc(size)))
        memcpy(data, reply->data, size);
    return data && lend(caller, data, size, size + MESSAGE_OVERHEAD, message);
}

static void count_small(struct caller *caller, zmq_msg_t *message) {
    size_t size = zmq_msg_size(message);
    caller->uncounted += size + MESSAGE_OVERHEAD;
    void *data = caller->uncounted >= COUNTED_EVERY ? malloc(size) : NULL;
    if (!data)
        return;
    zmq_msg_t counted;
    memcpy(data, zmq_msg_data(message), size);
    if (lend(caller, data, size, caller->uncounted, &counted)) {
        caller->uncounted = 0;
        zmq_msg_move(message, &counted);
    }
}

void envelope_send(struct envelope *envelope, void *router, zmq_msg_t *message) {
    struct caller *caller = envelope->caller;
    const int more = ZMQ_SNDMORE | ZMQ_DONTWAIT;
    bool is_small = zmq_msg_size(message) <= SMALL_REPLY;
    /* A large reply was let in when it was made, and must not cost the small ones their place. */
    if (is_small && atomic_load_explicit(&caller->unread_small, memory_order_relaxed) >=
                        limit_for(caller, DROP_AT)) {
        node_count(caller->node, NODE_REPLIES_DROPPED, 1);
    } else if (zmq_send(router, caller->id, caller->keyed.key.size, more) >= 0) {
        const struct buffer *hops = envelope->hops;
        for (size_t at = 0; hops && at < hops->size; at += 1 + (uint8_t)hops->data[at])
            zmq_send(router, hops->data + at + 1, (uint8_t)hops->data[at], more);
        if (envelope->delimited)
            zmq_send(router, "", 0, more);
        if (is_small)
            count_small(caller, message);
        zmq_msg_send(message, router, ZMQ_DONTWAIT);
    }
    zmq_msg_close(message);
    envelope_release(envelope);
}

void envelope_release(struct envelope *envelope) {
    if (envelope->caller)
        caller_release(envelope->caller);
    if (envelope->hops) {
        buffer_free(envelope->hops);
        free(envelope->hops);
    }
    *envelope = (struct envelope){0};
}

void callers_init(struct callers *callers, covey_node *node) {
    *callers = (struct callers){.node = node, .seed = random_seed()};
    list_init(&callers->all);
}

struct caller *callers_find(struct callers *callers, covey_bytes id) {
    uint64_t hash = hash_bytes(id, callers->seed);
    struct caller *caller = (struct caller *)keymap_find(&callers->by_id, hash, id);
    if (!caller) {
        caller = malloc(sizeof *caller + id.size);
        if (!caller)
            return NULL;
        *caller = (struct caller){.node = callers->node, .references = 1};
        caller->keyed = (struct keyed){.hash = hash, .key = bytes_copy(caller->id, id)};
        keymap_add(&callers->by_id, &caller->keyed);
        list_append(&callers->all, &caller->link);
    }
    caller->active = true;
    atomic_fetch_add_explicit(&caller->references, 1, memory_order_relaxed);
    return caller;
}

static void forget(struct callers *callers, struct caller *caller) {
    keymap_remove(&callers->by_id, &caller->keyed);
    list_remove(&caller->link);
    caller_release(caller);
}

void callers_sweep(struct callers *callers) {
    LIST_EACH (at, &callers->all) {
        struct caller *caller = OWNER_OF(at, struct caller, link);
        if (!caller->active && caller->references == 1)
            forget(callers, caller);
        else
            caller->active = false;
    }
}

void callers_free(struct callers *callers) {
    LIST_EACH (at, &callers->all)
        forget(callers, OWNER_OF(at, struct caller, link));
}
