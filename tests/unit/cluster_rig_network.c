/* One queue of messages, in the order in which they were sent. */
#include "unit/cluster_rig.h"

#include "unit/check.h"

void cluster_rig_post(struct cluster_rig *rig, struct message message) {
    if (message.frame.failed || rig->sent - rig->delivered == MOST_MESSAGES)
        buffer_free(&message.frame);
    else
        rig->messages[rig->sent++ % MOST_MESSAGES] = message;
}

static void send_request(void *context, link_id link, const char *endpoint, struct buffer *frame) {
    struct rig_node *node = context;
    struct message message = {node, .dialler_run = node->run, .link = link, .frame = *frame};
    assert_false(frame->failed);
    for (int i = 0; i < RIG_NODES; i++) {
        if (strcmp(node->rig->nodes[i].endpoint, endpoint) == 0) {
            message.listener = &node->rig->nodes[i];
            node->links[i] = link;
        }
    }
    cluster_rig_post(node->rig, message);
}

static void close_link(void *context, link_id link) {
    (void)context, (void)link; /* what has been posted is on the wire already */
}

struct transport cluster_rig_transport(struct rig_node *node) {
    return (struct transport){send_request, close_link, node};
}

void cluster_rig_link_event(struct rig_node *dialler, link_id link, enum link_event event) {
    if (!dialler->cache)
        return;
    struct deferred_work work;
    cluster_rig_begin(dialler, &work);
    cluster_link_event(dialler->cluster, &work, link, event);
    cluster_rig_finish(dialler, &work);
}

static bool has_room(struct reply_path *path) {
    struct cluster_rig *rig = ((struct rig_reply_path *)path)->reply.dialler->rig;
    if (rig->stalls == 0)
        return true;
    rig->stalls--;
    return false;
}

static void send_reply(struct reply_path *path, struct buffer *frame) {
    struct rig_reply_path *return_path = (struct rig_reply_path *)path;
    bool comes_in_parts = peer_op_is_read(return_path->reply.op);
    assert_true(return_path->in_use && (return_path->replies == 0 || comes_in_parts));
    return_path->replies++;
    if (frame->failed) { /* as the front end does */
        buffer_reset(frame);
        reply_failure(frame, &return_path->id, COVEY_OVERLOADED, "out of memory");
    }
    struct message reply = return_path->reply;
    reply.frame = *frame;
    cluster_rig_post(reply.dialler->rig, reply);
}

static void release_path(struct reply_path *path) {
    struct rig_reply_path *return_path = (struct rig_reply_path *)path;
    assert_true(return_path->in_use && return_path->replies > 0);
    return_path->in_use = false;
}

static bool decode_request(struct cluster_rig *rig, const struct message *message,
                           struct peer_request *request) {
    msgpack_object root;
    bool decodes = !reader_decode(&rig->reader, buffer_bytes(&message->frame), &root, NULL) &&
                   peer_request_is(&root) && !peer_request_decode(&root, request, NULL);
    assert_true(decodes || message->forged);
    return decodes;
}

static void deliver_request(struct cluster_rig *rig, struct message *message) {
    struct rig_node *node = message->listener;
    struct peer_request request;
    if (!decode_request(rig, message, &request))
        return;
    if (rig->intercept)
        rig->intercept(rig->context, node, request.op, message);
    struct rig_reply_path *return_path = rig->return_paths;
    while (return_path < rig->return_paths + COUNT_OF(rig->return_paths) && return_path->in_use)
        return_path++;
    if (return_path == rig->return_paths + COUNT_OF(rig->return_paths) ||
        (message->forged && !decode_request(rig, message, &request)))
        return;
    *return_path = (struct rig_reply_path){.path = {has_room, send_reply, release_path},
                                           .reply = {message->dialler, node, message->dialler_run,
                                                     message->link, request.op, .is_reply = true},
                                           .id = request.id,
                                           .in_use = true};
    struct deferred_work work;
    cluster_rig_begin(node, &work);
    cluster_serve(node->cluster, &work, &request, &return_path->path);
    cluster_rig_finish(node, &work);
}

static void deliver_reply(struct cluster_rig *rig, struct message *message) {
    struct rig_node *node = message->dialler;
    struct reply reply;
    if (rig->intercept)
        rig->intercept(rig->context, node, message->op, message);
    if (reply_decode(&rig->reader, buffer_bytes(&message->frame), &reply, NULL) != COVEY_OK) {
        assert_true(message->forged);
        return;
    }
    assert_true(message->forged || (reply.has_id && bytes_are_utf8(reply.message)));
    struct deferred_work work;
    cluster_rig_begin(node, &work);
    cluster_link_reply(node->cluster, &work, message->link, &reply);
    cluster_rig_finish(node, &work);
}

static void route(struct cluster_rig *rig, struct message *message) {
    struct rig_node *dialler = message->dialler;
    struct rig_node *listener = message->listener;
    if (!dialler->cache || dialler->run != message->dialler_run || dialler->cut_off ||
        (listener && listener->cut_off))
        return;
    if (message->is_reply)
        deliver_reply(rig, message);
    else if (listener && listener->cache)
        deliver_request(rig, message);
    else
        cluster_rig_link_event(dialler, message->link, LINK_REFUSED);
}

bool cluster_rig_deliver(struct cluster_rig *rig) {
    if (rig->delivered == rig->sent)
        return false;
    struct message message = rig->messages[rig->delivered++ % MOST_MESSAGES];
    route(rig, &message);
    buffer_free(&message.frame);
    return true;
}
