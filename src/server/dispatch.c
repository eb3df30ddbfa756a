#include "server/dispatch.h"

#include "cache/read.h"
#include "server/handlers.h"
#include "service/report.h"

#define LARGEST_KEPT_BUFFER (2 * MIB)

static covey_status handle_report(struct request_context *served) {
    struct service *service = served->context->service;
    struct buffer *reply = &served->context->reply;
    struct encoder encoder = {.buffer = reply, .encoding = ENCODING_MSGPACK};
    reply_begin(reply, &served->request.id, COVEY_OK);
    if (served->request.op == OP_STATS)
        service_encode_stats(service, &encoder);
    else if (served->request.op == OP_CLUSTER)
        service_encode_cluster(service, &encoder);
    else
        service_encode_ping(service, &encoder,
                            served->request.goodbye && envelope_ask_goodbye(served->envelope));
    return connection_check_room(served->envelope->connection, reply->size, &served->error);
}

static covey_status check_role(struct request_context *served, enum role held, enum role needed) {
    if (held >= needed)
        return COVEY_OK;
    service_count(served->context->service, NODE_DENIED, 1);
    if (held == ROLE_NONE)
        return FAIL(&served->error, COVEY_DENIED, "this key is no longer allowed");
    return FAIL(&served->error, COVEY_DENIED, "this key has the role %s, and the request needs %s",
                role_name(held), role_name(needed));
}

static covey_status find_group(struct request_context *served, covey_error *error) {
    return service_find_group(served->context->service, served->request.group, &served->group,
                              error);
}

static covey_status serve_client(struct request_context *served, enum role role) {
    enum op op = served->request.op;
    if (op == OP_STATS || op == OP_CLUSTER || op == OP_PING)
        return handle_report(served);
    if (op == OP_LEASE || op == OP_END_LEASE)
        return handle_lease(served);
    covey_status status =
        check_role(served, role, op == OP_GET || op == OP_MGET ? ROLE_READ : ROLE_WRITE);
    if (status == COVEY_OK)
        status = find_group(served, &served->error);
    if (status != COVEY_OK)
        return status;
    if (op != OP_GET && op != OP_CLAIM)
        return op == OP_MGET ? handle_mget(served) : handle_write(served);
    struct key_text text;
    covey_bytes key;
    status = request_key(&served->request, 0, &text, &key, &served->error);
    return status == COVEY_OK ? handle_get(served, cache_hash(served->group, key)) : status;
}

static covey_bytes frame_of(struct message *message) {
    return bytes_of(zmq_msg_data(&message->frame), zmq_msg_size(&message->frame));
}

/* Puts `context->reply` in place of the request, unless the reply has been deferred, and leaves
 * that buffer empty. */
static void put_reply(struct worker_context *context, struct message *message, const uint64_t *id) {
    zmq_msg_close(&message->frame);
    if (!message->envelope.connection) {
        buffer_reset(&context->reply);
        return;
    }
    replace_failed_reply(&context->reply, id);
    if (!connection_wrap(message->envelope.connection, &context->reply, &message->frame))
        envelope_drop(&message->envelope);
    if (context->reply.capacity > LARGEST_KEPT_BUFFER)
        buffer_free(&context->reply);
}

static void conclude(struct request_context *served, struct message *message, covey_status status) {
    struct worker_context *context = served->context;
    const uint64_t *id = served->request.has_id ? &served->request.id : NULL;
    if (status != COVEY_OK) {
        service_log_refusal(context->service, &served->error);
        if (status == COVEY_BAD_REQUEST)
            service_count(context->service, NODE_BAD_REQUESTS, 1);
        buffer_reset(&context->reply);
        reply_failure(&context->reply, id, status, served->error.message);
    }
    put_reply(context, message, id);
}

/* Gets in one group are set aside and served together, so that their waits for memory overlap. */
struct gets {
    struct group *group;
    size_t count;
    struct hashed_key keys[PREFETCH_KEYS];
    struct message *messages[PREFETCH_KEYS];
    struct request requests[PREFETCH_KEYS];
};

static void serve_gets(struct worker_context *context, struct gets *gets) {
    struct request_context served;
    served.context = context;
    served.group = gets->group;
    if (gets->count > 0)
        cache_prefetch(gets->group, gets->keys, gets->count, false);
    for (size_t i = 0; i < gets->count; i++) {
        served.envelope = &gets->messages[i]->envelope;
        served.request = gets->requests[i];
        conclude(&served, gets->messages[i], handle_get(&served, gets->keys[i]));
    }
    gets->count = 0;
}

/* False unless it is a get whose key lies in its frame. */
static bool is_plain_get(struct request_context *served, covey_bytes *key) {
    return served->request.op == OP_GET && read_bytes(served->request.keys, key) &&
           key_is_valid(*key) && find_group(served, NULL) == COVEY_OK;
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
        status = handle_peer(&served, &root);
    } else if ((status = request_decode(&root, &served.request, &served.error)) == COVEY_OK) {
        bool can_wait = is_plain_get(&served, &key);
        if (!can_wait || served.group != gets->group || gets->count == PREFETCH_KEYS)
            serve_gets(context, gets);
        if (can_wait) {
            gets->group = served.group;
            gets->keys[gets->count] = cache_hash(served.group, key);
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
    service_begin_work(context->service, &context->work);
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
        find_group(&served, NULL) != COVEY_OK ||
        request_key(&served.request, 0, &text, &key, NULL) != COVEY_OK)
        return false;
    service_begin_work(context->service, &context->work);
    if (!handle_hit(&served, key))
        return false;
    put_reply(context, message, &served.request.id);
    return true;
}
