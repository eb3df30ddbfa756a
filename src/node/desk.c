#include "node/desk.h"

#include "cache/read.h"

#include <stdlib.h>

#define LARGEST_KEPT_BUFFER (2 * MIB)

void desk_free(struct desk *desk) {
    reader_free(&desk->reader);
    buffer_free(&desk->reply);
}

void ticket_take(struct ticket *ticket, struct errand *errand) {
    covey_node *node = errand->desk->node;
    *ticket = (struct ticket){node, errand->desk->outbox, *errand->envelope, errand->request.id,
                              node_begin_waiting(node)};
    *errand->envelope = (struct envelope){0};
}

static void mend_if_failed(struct buffer *reply, const uint64_t *id) {
    if (reply->failed) {
        buffer_free(reply);
        reply_failure(reply, id, COVEY_OVERLOADED, "out of memory");
    }
}

void ticket_reply(struct ticket *ticket, struct buffer *reply) {
    mend_if_failed(reply, &ticket->id);
    outbox_reply(ticket->outbox, &ticket->envelope, reply);
    (*ticket->waiting)--;
}

covey_status check_room(const struct caller *caller, size_t size, covey_error *error) {
    if (size <= SMALL_REPLY || caller_has_room(caller))
        return COVEY_OK;
    node_count(caller->node, NODE_REPLIES_REFUSED, 1);
    return FAIL(error, COVEY_OVERLOADED, "this connection has too many replies unread");
}

covey_status node_find_group(const covey_node *node, covey_bytes name, struct group **group,
                             covey_error *error) {
    *group = cache_group(node->cache, name);
    return *group ? COVEY_OK
                  : FAIL(error, COVEY_NO_GROUP, "there is no group %s", quote(name).text);
}

static covey_status serve_report(struct errand *errand) {
    covey_node *node = errand->desk->node;
    struct buffer *reply = &errand->desk->reply;
    reply_begin(reply, &errand->request.id, COVEY_OK);
    if (errand->request.op == OP_STATS) {
        node_put_stats(node, reply);
    } else if (errand->request.op == OP_CLUSTER) {
        cluster_put_report(node->cluster, reply);
    } else {
        put_map(reply, 3);
        put_text_field(reply, "node", node->name);
        put_text_field(reply, "version", covey_version());
        put_uint_field(reply, "protocol", PROTOCOL_VERSION);
    }
    return check_room(errand->envelope->caller, reply->size, &errand->error);
}

static covey_status check_role(struct errand *errand, enum role held, enum role needed) {
    if (held >= needed)
        return COVEY_OK;
    node_count(errand->desk->node, NODE_DENIED, 1);
    if (held == ROLE_NONE)
        return FAIL(&errand->error, COVEY_DENIED, "this key is no longer allowed");
    return FAIL(&errand->error, COVEY_DENIED, "this key has the role %s, and the request needs %s",
                role_name(held), role_name(needed));
}

static covey_status serve_client(struct errand *errand, enum role role) {
    enum op op = errand->request.op;
    if (op == OP_STATS || op == OP_CLUSTER || op == OP_PING)
        return serve_report(errand);
    covey_status status =
        check_role(errand, role, op == OP_GET || op == OP_MGET ? ROLE_READ : ROLE_WRITE);
    if (status == COVEY_OK)
        status = node_find_group(errand->desk->node, errand->request.group, &errand->group,
                                 &errand->error);
    if (status != COVEY_OK)
        return status;
    return op == OP_GET    ? serve_get(errand)
           : op == OP_MGET ? serve_mget(errand)
                           : serve_write_request(errand);
}

/* A peer's request may have several replies, each with a copy of the envelope. */
struct peer_path {
    struct reply_path path;
    struct ticket ticket;
};

static bool peer_has_room(struct reply_path *path) {
    return caller_has_room(OWNER_OF(path, struct peer_path, path)->ticket.envelope.caller);
}

static void send_to_peer(struct reply_path *path, struct buffer *frame) {
    struct ticket *ticket = &OWNER_OF(path, struct peer_path, path)->ticket;
    struct envelope envelope = {ticket->envelope.caller, ticket->envelope.delimited, NULL};
    envelope.caller->references++;
    mend_if_failed(frame, &ticket->id);
    outbox_reply(ticket->outbox, &envelope, frame);
}

static void release_peer(struct reply_path *path) {
    struct peer_path *held = OWNER_OF(path, struct peer_path, path);
    envelope_release(&held->ticket.envelope);
    (*held->ticket.waiting)--;
    free(held);
}

static covey_status serve_peer(struct errand *errand, const msgpack_object *root) {
    struct peer_request request;
    errand->request.has_id = read_uint(read_item(root, 0), &errand->request.id);
    covey_status status = peer_request_decode(root, &request, &errand->error);
    if (status != COVEY_OK)
        return status;
    struct peer_path *held = malloc(sizeof *held);
    if (!held)
        return FAIL_MEMORY(&errand->error);
    held->path = (struct reply_path){peer_has_room, send_to_peer, release_peer};
    ticket_take(&held->ticket, errand);
    cluster_serve(errand->desk->node->cluster, &errand->desk->turn, &request, &held->path);
    return COVEY_OK;
}

static covey_bytes frame_of(struct letter *letter) {
    return bytes_of(zmq_msg_data(&letter->message), zmq_msg_size(&letter->message));
}

/* Puts the desk's reply, if the letter is still to get one, in place of the request. It leaves
 * `desk->reply` empty. */
static void seal(struct desk *desk, struct letter *letter, const uint64_t *id) {
    zmq_msg_close(&letter->message);
    if (!letter->envelope.caller) {
        buffer_reset(&desk->reply);
        return;
    }
    mend_if_failed(&desk->reply, id);
    if (!caller_wrap(letter->envelope.caller, &desk->reply, &letter->message)) {
        node_count(desk->node, NODE_REPLIES_DROPPED, 1);
        envelope_release(&letter->envelope);
    }
    if (desk->reply.capacity > LARGEST_KEPT_BUFFER)
        buffer_free(&desk->reply);
}

static void conclude(struct errand *errand, struct letter *letter, covey_status status) {
    struct desk *desk = errand->desk;
    const uint64_t *id = errand->request.has_id ? &errand->request.id : NULL;
    if (status != COVEY_OK) {
        if (status == COVEY_BAD_REQUEST)
            node_count(desk->node, NODE_BAD_REQUESTS, 1);
        buffer_reset(&desk->reply);
        reply_failure(&desk->reply, id, status, errand->error.message);
    }
    seal(desk, letter, id);
}

/* Gets in one group are set aside and served together, so that their cache misses overlap. */
struct gets {
    struct group *group;
    size_t count;
    covey_bytes keys[PREFETCH_KEYS];
    struct letter *letters[PREFETCH_KEYS];
    struct request requests[PREFETCH_KEYS];
};

static void serve_gets(struct desk *desk, struct gets *gets) {
    struct errand errand;
    errand.desk = desk;
    errand.group = gets->group;
    if (gets->count > 0)
        cache_prefetch(gets->group, gets->keys, gets->count);
    for (size_t i = 0; i < gets->count; i++) {
        errand.envelope = &gets->letters[i]->envelope;
        errand.request = gets->requests[i];
        conclude(&errand, gets->letters[i], serve_key(&errand, gets->keys[i]));
    }
    gets->count = 0;
}

/* False unless it is a get whose key lies in its frame. */
static bool is_plain_get(struct errand *errand, covey_bytes *key) {
    return errand->request.op == OP_GET && read_bytes(errand->request.keys, key) &&
           key_check(*key, NULL) == COVEY_OK &&
           (errand->group = cache_group(errand->desk->node->cache, errand->request.group));
}

static covey_status open_letter(struct errand *errand, struct letter *letter,
                                msgpack_object *root) {
    if (letter->role == ROLE_NONE)
        return check_role(errand, letter->role, ROLE_READ);
    if (letter->misframed)
        return FAIL(&errand->error, COVEY_BAD_REQUEST, "a request is one frame, and this has more");
    covey_status status =
        reader_decode(&errand->desk->reader, frame_of(letter), root, &errand->error);
    return status == COVEY_OK && peer_request_is(root) ? check_role(errand, letter->role, ROLE_PEER)
                                                       : status;
}

static void serve_letter(struct desk *desk, struct letter *letter, struct gets *gets) {
    struct errand errand;
    msgpack_object root;
    covey_bytes key;
    errand.desk = desk;
    errand.envelope = &letter->envelope;
    covey_status status = open_letter(&errand, letter, &root);
    if (status != COVEY_OK) {
        errand.request.has_id = request_salvage_id(frame_of(letter), &errand.request.id);
    } else if (peer_request_is(&root)) {
        status = serve_peer(&errand, &root);
    } else if ((status = request_decode(&root, &errand.request, &errand.error)) == COVEY_OK) {
        bool can_wait = is_plain_get(&errand, &key);
        if (!can_wait || errand.group != gets->group || gets->count == PREFETCH_KEYS)
            serve_gets(desk, gets);
        if (can_wait) {
            gets->group = errand.group;
            gets->keys[gets->count] = key;
            gets->letters[gets->count] = letter;
            gets->requests[gets->count++] = errand.request;
            return;
        }
        status = serve_client(&errand, letter->role);
    }
    conclude(&errand, letter, status);
}

void desk_serve(struct desk *desk, struct letter *letters, size_t count) {
    struct gets gets;
    gets.group = NULL;
    gets.count = 0;
    turn_begin(&desk->turn, desk->node->cache, clock_now());
    for (size_t i = 0; i < count; i++)
        serve_letter(desk, &letters[i], &gets);
    serve_gets(desk, &gets);
}

bool desk_serve_hit(struct desk *desk, struct letter *letter) {
    struct errand errand;
    struct key_text text;
    covey_bytes key;
    msgpack_object root;
    errand.desk = desk;
    errand.envelope = &letter->envelope;
    if (letter->role == ROLE_NONE || letter->misframed ||
        zmq_msg_size(&letter->message) > SMALL_REPLY ||
        reader_decode(&desk->reader, frame_of(letter), &root, NULL) != COVEY_OK ||
        request_decode(&root, &errand.request, NULL) != COVEY_OK || errand.request.op != OP_GET ||
        errand.request.meta ||
        !(errand.group = cache_group(desk->node->cache, errand.request.group)) ||
        request_key(&errand.request, 0, &text, &key, NULL) != COVEY_OK)
        return false;
    turn_begin(&desk->turn, desk->node->cache, clock_now());
    if (!serve_hit(&errand, key))
        return false;
    seal(desk, letter, &errand.request.id);
    return true;
}
