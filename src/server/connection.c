#include "server/connection.h"

#include "base/hash.h"
#include "base/keymap.h"
#include "base/random.h"
#include "server/client_socket.h"
#include "wire/reply.h"
#include "wire/request.h"

#include <stdlib.h>

/* docs/protocol.md states these. Once all connections together have left too much unread, each gets
 * a sixty-fourth as much. */
#define REFUSE_AT (64 * MIB)
#define DROP_AT (160 * MIB)
#define CROWDED_AT (512 * MIB)

enum {
    MESSAGE_OVERHEAD = 128,
    /* To count a reply takes a callback and an allocation. Messages leave in order, so one small
     * reply in many carries the count for those before it. */
    COUNTED_EVERY = 16 * KIB,
    CONNECTIONS_BETWEEN_SWEEPS = 1024,
    KEYS_CANCELLED_AT_ONCE = 512, /* so that other clients wait for the front end only briefly */
};

struct connection {
    struct keyed keyed; /* by routing id */
    struct list link;
    struct service *service;
    atomic_uint references;
    atomic_size_t unread;
    atomic_size_t unread_small; /* the part of it that is in small replies */
    size_t uncounted;           /* this and `active` are the front end thread's */
    bool active;
    atomic_bool wants_goodbye;
    atomic_bool has_lost_reply; /* so a goodbye would not be true */
    struct client_socket socket;
    struct parked_gets gets;
    char id[];
};

struct connections {
    struct service *service;
    struct keymap by_id;
    /* Each connection is in one of these two. A closed one goes back to `rest` until the sweep
     * takes it, because libzmq may still deliver requests that it sent. */
    struct list cancelling; /* closed, with parked gets */
    struct list rest;
    uint64_t seed;
    size_t sweep_at;
};

/* A reply that counts as unread until libzmq frees it. */
struct counted_reply {
    _Atomic(struct connection *) connection; /* atomic so that ThreadSanitizer sees the hand-over */
    size_t charge;
    bool is_small;
    covey_value *value; /* that holds the reply's bytes; NULL if they are to be freed */
};

static void connection_release(struct connection *connection) {
    if (atomic_fetch_sub_explicit(&connection->references, 1, memory_order_acq_rel) == 1) {
        parked_gets_destroy(&connection->gets);
        free(connection);
    }
}

struct service *connection_service(const struct connection *connection) {
    return connection->service;
}

struct parked_gets *connection_gets(struct connection *connection) {
    return &connection->gets;
}

static size_t limit_for(const struct connection *connection, size_t limit) {
    uint64_t total = service_counted(connection->service, NODE_UNREAD_BYTES);
    return total < CROWDED_AT ? limit : limit / 64;
}

bool connection_has_room(const struct connection *connection) {
    return atomic_load_explicit(&connection->unread, memory_order_relaxed) <
           limit_for(connection, REFUSE_AT);
}

covey_status connection_check_room(const struct connection *connection, size_t size,
                                   covey_error *error) {
    if (size <= SMALL_REPLY || connection_has_room(connection))
        return COVEY_OK;
    service_count(connection->service, NODE_REPLIES_REFUSED, 1);
    /* A node that has this one as its source knows the refusal by these words. */
    return FAIL(error, COVEY_OVERLOADED, "this connection has too many replies unread");
}

static void free_reply(void *data, covey_value *value) {
    if (value)
        entry_drop_head(value);
    else
        free(data);
}

/* Runs on any thread, libzmq's too. */
static void reply_freed(void *data, void *hint) {
    struct counted_reply *counted_reply = hint;
    struct connection *connection = counted_reply->connection;
    connection->unread -= counted_reply->charge;
    if (counted_reply->is_small)
        connection->unread_small -= counted_reply->charge;
    service_count(connection->service, NODE_UNREAD_BYTES, -(uint64_t)counted_reply->charge);
    connection_release(connection);
    free_reply(data, counted_reply->value);
    free(counted_reply);
}

/* Takes `data` and `value`, also when it fails. */
static bool wrap_counted(struct connection *connection, void *data, size_t size, covey_value *value,
                         size_t charge, zmq_msg_t *frame) {
    struct counted_reply *counted_reply = malloc(sizeof *counted_reply);
    if (!counted_reply) {
        free_reply(data, value);
        return false;
    }
    counted_reply->value = value;
    connection->references++;
    connection->unread += charge;
    counted_reply->is_small = size <= SMALL_REPLY;
    if (counted_reply->is_small)
        connection->unread_small += charge;
    service_count(connection->service, NODE_UNREAD_BYTES, charge);
    counted_reply->charge = charge;
    counted_reply->connection = connection;
    if (zmq_msg_init_data(frame, data, size, reply_freed, counted_reply) == 0)
        return true;
    reply_freed(data, counted_reply);
    return false;
}

bool connection_wrap(struct connection *connection, struct buffer *reply, zmq_msg_t *frame) {
    size_t size = reply->size;
    bool whole = !reply->failed;
    buffer_reset(reply);
    if (!whole)
        return false;
    if (size <= SMALL_REPLY) {
        if (zmq_msg_init_size(frame, size) != 0)
            return false;
        memcpy(zmq_msg_data(frame), reply->data, size);
        return true;
    }
    /* A buffer that fits is given away, and a roomy one is kept for the next reply. */
    char *data = reply->data;
    if (size >= 64 * KIB && size >= reply->capacity - reply->capacity / 8)
        *reply = (struct buffer){0};
    else if ((data = malloc(size)))
        memcpy(data, reply->data, size);
    return data && wrap_counted(connection, data, size, NULL, size + MESSAGE_OVERHEAD, frame);
}

bool connection_wrap_value(struct connection *connection, covey_value *value, void *head,
                           zmq_msg_t *frame) {
    size_t size =
        (size_t)((const char *)entry_value(value).data - (char *)head) + value->value_size;
    return wrap_counted(connection, head, size, value, size + MESSAGE_OVERHEAD, frame);
}

static void count_small(struct connection *connection, zmq_msg_t *frame, size_t size) {
    connection->uncounted += size + MESSAGE_OVERHEAD;
    void *data = connection->uncounted >= COUNTED_EVERY ? malloc(size) : NULL;
    if (!data)
        return;
    zmq_msg_t counted;
    memcpy(data, zmq_msg_data(frame), size);
    if (wrap_counted(connection, data, size, NULL, connection->uncounted, &counted)) {
        connection->uncounted = 0;
        zmq_msg_move(frame, &counted);
    }
}

static void note_lost_reply(struct connection *connection) {
    connection->has_lost_reply = true;
    service_count(connection->service, NODE_REPLIES_DROPPED, 1);
}

void envelope_send(struct envelope *envelope, void *router, zmq_msg_t *frame) {
    struct connection *connection = envelope->connection;
    const int more = ZMQ_SNDMORE | ZMQ_DONTWAIT;
    size_t size = zmq_msg_size(frame);
    bool is_small = size <= SMALL_REPLY;
    /* A large reply was let in when it was made, and must not cost the small ones their place. */
    if (is_small && atomic_load_explicit(&connection->unread_small, memory_order_relaxed) >=
                        limit_for(connection, DROP_AT)) {
        note_lost_reply(connection);
    } else if (zmq_send(router, connection->id, connection->keyed.key.size, more) >= 0) {
        const struct buffer *hops = envelope->hops;
        for (size_t at = 0; hops && at < hops->size; at += 1 + (uint8_t)hops->data[at])
            zmq_send(router, hops->data + at + 1, (uint8_t)hops->data[at], more);
        if (envelope->delimited)
            zmq_send(router, "", 0, more);
        if (is_small)
            count_small(connection, frame, size);
        zmq_msg_send(frame, router, ZMQ_DONTWAIT);
    }
    zmq_msg_close(frame);
    envelope_release(envelope);
}

bool envelope_is_from_cache(const struct envelope *envelope) {
    covey_bytes sender = envelope->connection->keyed.key;
    const struct buffer *hops = envelope->hops;
    for (size_t at = 0; hops && at < hops->size; at += 1 + (uint8_t)hops->data[at])
        sender = bytes_of(hops->data + at + 1, (uint8_t)hops->data[at]);
    return routing_id_is_of_cache(sender);
}

/* The record is then kept until the client closes, so there must be a way to tell that. */
bool envelope_ask_goodbye(const struct envelope *envelope) {
    struct connection *connection = envelope->connection;
    bool is_possible = !envelope->delimited && connection->socket.descriptor >= 0;
    if (is_possible)
        connection->wants_goodbye = true;
    return is_possible;
}

struct envelope envelope_copy_direct(const struct envelope *envelope) {
    envelope->connection->references++;
    return (struct envelope){envelope->connection, envelope->delimited, NULL};
}

void envelope_drop(struct envelope *envelope) {
    note_lost_reply(envelope->connection);
    envelope_release(envelope);
}

void envelope_release(struct envelope *envelope) {
    if (envelope->connection)
        connection_release(envelope->connection);
    if (envelope->hops) {
        buffer_free(envelope->hops);
        free(envelope->hops);
    }
    *envelope = (struct envelope){0};
}

struct connections *connections_new(struct service *service) {
    struct connections *connections = malloc(sizeof *connections);
    if (connections) {
        *connections = (struct connections){.service = service, .seed = random_seed()};
        list_init(&connections->rest);
        list_init(&connections->cancelling);
    }
    return connections;
}

struct connection *connections_find(struct connections *connections, covey_bytes id,
                                    const zmq_msg_t *frame) {
    uint64_t hash = hash_bytes(id, connections->seed);
    struct connection *connection = (struct connection *)keymap_find(&connections->by_id, hash, id);
    if (!connection) {
        connection = malloc(sizeof *connection + id.size);
        if (!connection)
            return NULL;
        *connection = (struct connection){.service = connections->service,
                                          .references = 1,
                                          .socket = client_socket_of(id, frame)};
        parked_gets_init(&connection->gets);
        connection->keyed = (struct keyed){.hash = hash, .key = bytes_copy(connection->id, id)};
        keymap_add(&connections->by_id, &connection->keyed);
        list_append(&connections->rest, &connection->link);
    }
    connection->active = true;
    atomic_fetch_add_explicit(&connection->references, 1, memory_order_relaxed);
    return connection;
}

static void forget(struct connections *connections, struct connection *connection) {
    keymap_remove(&connections->by_id, &connection->keyed);
    list_remove(&connection->link);
    connection_release(connection);
}

void connections_sweep(struct connections *connections) {
    if (connections->by_id.count < connections->sweep_at)
        return;
    LIST_EACH (at, &connections->rest) {
        struct connection *connection = OWNER_OF(at, struct connection, link);
        if (!connection->active && connection->references == 1 &&
            (!connection->wants_goodbye || client_socket_is_closed(connection->socket)))
            forget(connections, connection);
        else
            connection->active = false;
    }
    connections->sweep_at = connections->by_id.count + CONNECTIONS_BETWEEN_SWEEPS;
}

void connections_find_closed(struct connections *connections) {
    LIST_EACH (at, &connections->rest) {
        struct connection *connection = OWNER_OF(at, struct connection, link);
        if (parked_gets_any(&connection->gets) && client_socket_is_closed(connection->socket)) {
            list_remove(at);
            list_append(&connections->cancelling, at);
        }
    }
}

bool connections_cancel_closed(struct connections *connections, struct deferred_work *work) {
    size_t keys = 0;
    LIST_EACH (at, &connections->cancelling) {
        struct connection *connection = OWNER_OF(at, struct connection, link);
        if (parked_gets_any(&connection->gets)) {
            keys +=
                parked_gets_cancel(&connection->gets, work, NULL, KEYS_CANCELLED_AT_ONCE - keys);
        } else {
            list_remove(at);
            list_append(&connections->rest, at);
        }
        if (keys >= KEYS_CANCELLED_AT_ONCE)
            return true;
    }
    return false;
}

void connections_say_goodbye(struct connections *connections, void *router) {
    struct buffer frame = {0};
    reply_refusal(&frame, NULL, COVEY_UNAVAILABLE, covey_text("the node has stopped"));
    LIST_EACH (at, &connections->rest) {
        struct connection *connection = OWNER_OF(at, struct connection, link);
        if (connection->wants_goodbye && !connection->has_lost_reply && !frame.failed &&
            zmq_send(router, connection->id, connection->keyed.key.size,
                     ZMQ_SNDMORE | ZMQ_DONTWAIT) >= 0)
            zmq_send(router, frame.data, frame.size, ZMQ_DONTWAIT);
    }
    buffer_free(&frame);
}

void connections_destroy(struct connections *connections) {
    if (!connections)
        return;
    LIST_EACH (at, &connections->rest)
        forget(connections, OWNER_OF(at, struct connection, link));
    LIST_EACH (at, &connections->cancelling)
        forget(connections, OWNER_OF(at, struct connection, link));
    free(connections);
}
