#include "server/dispatch.h"

#include "cache/read.h"
#include "server/handlers.h"
#include "service/report.h"

#define LARGEST_KEPT_BUFFER (2 * MIB)

/* Beyond these, a trip to a worker costs little beside the request itself. */
enum { LARGEST_FRONT_REQUEST = 16 * KIB, MOST_FRONT_KEYS = 256, MOST_FRONT_ANSWERED = 512 * KIB };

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
    return status == COVEY_OK ? handle_get(served, key, 0) : status;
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
    struct connection *connection = message->envelope.connection;
    if (context->head ? !connection_wrap_value(connection, context->headed_value, context->head,
                                               &message->frame)
                      : !connection_wrap(connection, &context->reply, &message->frame))
        envelope_drop(&message->envelope);
    context->head = NULL;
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

/* Gets and sets in one group are set aside and served together, so that their waits for memory
 * overlap. */
struct set_aside {
    struct group *group;
    size_t count;
    uint32_t sets; /* a bit for each */
    covey_bytes keys[PREFETCH_KEYS];
    uint64_t hashes[PREFETCH_KEYS];
    struct message *messages[PREFETCH_KEYS];
    struct request requests[PREFETCH_KEYS];
};

static void serve_set_aside(struct worker_context *context, struct set_aside *aside) {
    struct request_context served;
    served.context = context;
    served.group = aside->group;
    if (aside->count > 0)
        cache_prefetch(aside->group, aside->hashes, aside->count, aside->sets);
    for (size_t i = 0; i < aside->count; i++) {
        served.envelope = &aside->messages[i]->envelope;
        served.request = aside->requests[i];
        conclude(&served, aside->messages[i],
                 served.request.op == OP_SET
                     ? handle_write_of(&served, &aside->keys[i])
                     : handle_get(&served, aside->keys[i], aside->hashes[i]));
    }
    aside->count = aside->sets = 0;
}

/* False unless it is a get or a set that is allowed, and whose key lies in its frame. */
static bool can_be_set_aside(struct request_context *served, enum role role, covey_bytes *key) {
    enum op op = served->request.op;
    return (op == OP_GET || (op == OP_SET && role >= ROLE_WRITE)) &&
           read_bytes(served->request.keys, key) && key_is_valid(*key) &&
           find_group(served, NULL) == COVEY_OK;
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

static void serve_request(struct request_context *served, struct message *message,
                          struct set_aside *aside) {
    covey_bytes key;
    bool can_wait = can_be_set_aside(served, message->role, &key);
    if (!can_wait || served->group != aside->group || aside->count == PREFETCH_KEYS)
        serve_set_aside(served->context, aside);
    if (!can_wait) {
        conclude(served, message, serve_client(served, message->role));
        return;
    }
    aside->group = served->group;
    aside->sets |= (uint32_t)(served->request.op == OP_SET) << aside->count;
    aside->keys[aside->count] = key;
    aside->hashes[aside->count] = cache_hash(served->group, key);
    aside->messages[aside->count] = message;
    aside->requests[aside->count++] = served->request;
}

static bool is_for_front_end(const struct worker_context *context, const struct request *request) {
    return request->op == OP_GET || (request->op == OP_SET && context->takes_sets) ||
           (request->op == OP_MGET && request->key_count <= MOST_FRONT_KEYS);
}

/* False, with nothing done, if it is the front end's context and the message is a worker's job. */
static bool serve_message(struct worker_context *context, struct message *message,
                          struct set_aside *aside) {
    struct request_context served;
    msgpack_object root;
    served.context = context;
    served.envelope = &message->envelope;
    if (context->is_front_end && (zmq_msg_size(&message->frame) > LARGEST_FRONT_REQUEST ||
                                  context->answered > MOST_FRONT_ANSWERED))
        return false;
    covey_status status = decode_message(&served, message, &root);
    if (status != COVEY_OK) {
        served.request.has_id = request_salvage_id(frame_of(message), &served.request.id);
    } else if (peer_request_is(&root)) {
        if (context->is_front_end)
            return false;
        status = handle_peer(&served, &root);
    } else if ((status = request_decode(&root, &served.request, &served.error)) == COVEY_OK) {
        if (context->is_front_end && !is_for_front_end(context, &served.request))
            return false;
        serve_request(&served, message, aside);
        return true;
    }
    conclude(&served, message, status);
    return true;
}

size_t dispatch_batch(struct worker_context *context, struct message *messages, size_t count) {
    struct set_aside aside;
    aside.group = NULL;
    aside.count = aside.sets = 0;
    context->answered = 0;
    size_t served = 0;
    while (served < count && serve_message(context, &messages[served], &aside))
        served++;
    serve_set_aside(context, &aside);
    return served;
}
