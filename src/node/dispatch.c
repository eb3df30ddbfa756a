#include "node/dispatch.h"

#include "cache/read.h"

#include <stdlib.h>

#define LARGEST_KEPT_BUFFER (2 * MIB)

void worker_context_free(struct worker_context *context) {
    reader_free(&context->reader);
    buffer_free(&context->reply);
}

void deferred_reply_begin(struct deferred_reply *deferred, struct request_context *served) {
    covey_node *node = served->context->node;
    *deferred = (struct deferred_reply){node, served->context->outbox, *served->envelope,
                                        served->request.id, node_begin_waiting(node)};
    *served->envelope = (struct envelope){0};
}

static void mend_if_failed(struct buffer *reply, const uint64_t *id) {
    if (reply->failed) {
        buffer_free(reply);
        reply_failure(reply, id, COVEY_OVERLOADED, "out of memory");
    }
}

void deferred_reply_send(struct deferred_reply *deferred, struct buffer *reply) {
    mend_if_failed(reply, &deferred->id);
    outbox_reply(deferred->outbox, &deferred->envelope, reply);
    (*deferred->waiting)--;
}

covey_status check_room(const struct connection *connection, size_t size, covey_error *error) {
    if (size <= SMALL_REPLY || connection_has_room(connection))
        return COVEY_OK;
    node_count(connection->node, NODE_REPLIES_REFUSED, 1);
    return FAIL(error, COVEY_OVERLOADED, "this connection has too many replies unread");
}

covey_status node_find_group(const covey_node *node, covey_bytes name, struct group **group,
                             covey_error *error) {
    *group = cache_group(node->cache, name);
    return *group ? COVEY_OK
                  : FAIL(error, COVEY_NO_GROUP, "there is no group %s", quote(name).text);
}

static covey_status serve_report(struct request_context *served) {
    covey_node *node = served->context->node;
    struct buffer *reply = &served->context->reply;
    reply_begin(reply, &served->request.id, COVEY_OK);
    if (served->request.op == OP_STATS) {
        node_put_stats(node, reply);
    } else if (served->request.op == OP_CLUSTER) {
        cluster_encode_report(node->cluster, &(struct encoder){.buffer = reply});
    } else {
        put_map(reply, 3);
        put_text_field(reply, "node", node->name);
        put_text_field(reply, "version", covey_version());
        put_uint_field(reply, "protocol", PROTOCOL_VERSION);
    }
    return check_room(served->envelope->connection, reply->size, &served->error);
}

static covey_status check_role(struct request_context *served, enum role held, enum role needed) {
    if (held >= needed)
        return COVEY_OK;
    node_count(served->context->node, NODE_DENIED, 1);
    if (held == ROLE_NONE)
        return FAIL(&served->error, COVEY_DENIED, "this key is no longer allowed");
    return FAIL(&served->error, COVEY_DENIED, "this key has the role %s, and the request needs %s",
                role_name(held), role_name(needed));
}

static covey_status serve_client(struct request_context *served, enum role role) {
    enum op op = served->request.op;
    if (op == OP_STATS || op == OP_CLUSTER || op == OP_PING)
        return serve_report(served);
    covey_status status =
        check_role(served, role, op == OP_GET || op == OP_MGET ? ROLE_READ : ROLE_WRITE);
    if (status == COVEY_OK)
        status = node_find_group(served->context->node, served->request.group, &served->group,
                                 &served->error);
    if (status != COVEY_OK)
        return status;
    return op == OP_GET    ? serve_get(served)
           : op == OP_MGET ? serve_mget(served)
                           : serve_write_request(served);
}

/* A peer's request may have several replies, each with a copy of the envelope. */
struct peer_path {
    struct reply_path path;
    struct deferred_reply deferred;
};

static bool peer_has_room(struct reply_path *path) {
    return connection_has_room(
        OWNER_OF(path, struct peer_path, path)->deferred.envelope.connection);
}

static void send_to_peer(struct reply_path *path, struct buffer *frame) {
    struct deferred_reply *deferred = &OWNER_OF(path, struct peer_path, path)->deferred;
    struct envelope envelope = {deferred->envelope.connection, deferred->envelope.delimited, NULL};
    envelope.connection->references++;
    mend_if_failed(frame, &deferred->id);
    outbox_reply(deferred->outbox, &envelope, frame);
}

static void release_peer(struct reply_path *path) {
    struct peer_path *held = OWNER_OF(path, struct peer_path, path);
    envelope_release(&held->deferred.envelope);
    (*held->deferred.waiting)--;
    free(held);
}

static covey_status serve_peer(struct request_context *served, const msgpack_object *root) {
    struct peer_request request;
    served->request.has_id = read_uint(read_item(root, 0), &served->request.id);
    covey_status status = peer_request_decode(root, &request, &served->error);
    if (status != COVEY_OK)
        return status;
    struct peer_path *held = malloc(sizeof *held);
    if (!held)
        return FAIL_MEMORY(&served->error);
    held->path = (struct reply_path){peer_has_room, send_to_peer, release_peer};
    deferred_reply_begin(&held->deferred, served);
    cluster_serve(served->context->node->cluster, &served->context->work, &request, &held->path);
    return COVEY_OK;
}

static covey_bytes frame_of(struct message *message) {
    return bytes_of(zmq_msg_data(&message->frame), zmq_msg_size(&message->frame));
}

/* Puts the desk's reply, if the letter is still to get one, in place of the request. It leaves
 * `context->reply` empty. */
static void seal(struct worker_context *context, struct message *message, const uint64_t *id) {
    zmq_msg_close(&message->frame);
    if (!message->envelope.connection) {
        buffer_reset(&context->reply);
        return;
    }
    mend_if_failed(&context->reply, id);
    if (!connection_wrap(message->envelope.connection, &context->reply, &message->frame)) {
        node_count(context->node, NODE_REPLIES_DROPPED, 1);
        envelope_release(&message->envelope);
    }
    if (context->reply.capacity > LARGEST_KEPT_BUFFER)
        buffer_free(&context->reply);
}

static void conclude(struct request_context *served, struct message *message, covey_status status) {
    struct worker_context *context = served->context;
    const uint64_t *id = served->request.has_id ? &served->request.id : NULL;
    if (status != COVEY_OK) {
        if (status == COVEY_BAD_REQUEST)
            node_count(context->node, NODE_BAD_REQUESTS, 1);
        buffer_reset(&context->reply);
        reply_failure(&context->reply, id, status, served->error.message);
    }
    seal(context, message, id);
}

/* Gets in one group are set aside and served together, so that their cache misses overlap. */
struct gets {
    struct group *group;
    size_t count;
    covey_bytes keys[PREFETCH_KEYS];
    struct message *messages[PREFETCH_KEYS];
    struct request requests[PREFETCH_KEYS];
};

static void serve_gets(struct worker_context *context, struct gets *gets) {
    struct request_context served;
    served.context = context;
    served.group = gets->group;
    if (gets->count > 0)
        cache_prefetch(gets->group, gets->keys, gets->count);
    for (size_t i = 0; i < gets->count; i++) {
        served.envelope = &gets->messages[i]->envelope;
        served.request = gets->requests[i];
        conclude(&served, gets->messages[i], serve_key(&served, gets->keys[i]));
    }
    gets->count = 0;
}

/* False unless it is a get whose key lies in its frame. */
static bool is_plain_get(struct request_context *served, covey_bytes *key) {
    return served->request.op == OP_GET && read_bytes(served->request.keys, key) &&
           key_check(*key, NULL) == COVEY_OK &&
           (served->group = cache_group(served->context->node->cache, served->request.group));
}

static covey_status decode_message(struct request_context *served, struct message *message,
                                   msgpack_object *root) {
    if (message->role == ROLE_NONE)
        return check_role(served, message->role, ROLE_READ);
    if (message->misframed)
        return FAIL(&served->error, COVEY_BAD_REQUEST, "a request is one frame, and this has more");
    covey_status status =
        reader_decode(&served->context->reader, frame_of(message), root, &served->error);
    return status == COVEY_OK && peer_request_is(root)
               ? check_role(served, message->role, ROLE_PEER)
               : status;
}

static void serve_message(struct worker_context *context, struct message *message,
                          struct gets *gets) {
    struct request_context served;
    msgpack_object root;
    covey_bytes key;
    served.context = context;
    served.envelope = &message->envelope;
    covey_status status = decode_message(&served, message, &root);
    if (status != COVEY_OK) {
        served.request.has_id = request_salvage_id(frame_of(message), &served.request.id);
    } else if (peer_request_is(&root)) {
        status = serve_peer(&served, &root);
    } else if ((status = request_decode(&root, &served.request, &served.error)) == COVEY_OK) {
        bool can_wait = is_plain_get(&served, &key);
        if (!can_wait || served.group != gets->group || gets->count == PREFETCH_KEYS)
            serve_gets(context, gets);
        if (can_wait) {
            gets->group = served.group;
            gets->keys[gets->count] = key;
            gets->messages[gets->count] = message;
            gets->requests[gets->count++] = served.request;
            return;
        }
        status = serve_client(&served, message->role);
    }
    conclude(&served, message, status);
}

void dispatch_batch(struct worker_context *context, struct message *messages, size_t count) {
    struct gets gets;
    gets.group = NULL;
    gets.count = 0;
    work_begin(&context->work, context->node->cache, clock_now());
    for (size_t i = 0; i < count; i++)
        serve_message(context, &messages[i], &gets);
    serve_gets(context, &gets);
}

bool dispatch_hit(struct worker_context *context, struct message *message) {
    struct request_context served;
    struct key_text text;
    covey_bytes key;
    msgpack_object root;
    served.context = context;
    served.envelope = &message->envelope;
    if (message->role == ROLE_NONE || message->misframed ||
        zmq_msg_size(&message->frame) > SMALL_REPLY ||
        reader_decode(&context->reader, frame_of(message), &root, NULL) != COVEY_OK ||
        request_decode(&root, &served.request, NULL) != COVEY_OK || served.request.op != OP_GET ||
        served.request.meta ||
        !(served.group = cache_group(context->node->cache, served.request.group)) ||
        request_key(&served.request, 0, &text, &key, NULL) != COVEY_OK)
        return false;
    work_begin(&context->work, context->node->cache, clock_now());
    if (!serve_hit(&served, key))
        return false;
    seal(context, message, &served.request.id);
    return true;
}
