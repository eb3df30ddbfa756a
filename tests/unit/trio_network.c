/* One queue of messages, in the order in which they were sent. */
#include "unit/trio.h"

#include "unit/check.h"

void trio_post(struct trio *trio, struct message message) {
    if (message.frame.failed || trio->sent - trio->delivered == MOST_MESSAGES)
        buffer_free(&message.frame);
    else
        trio->messages[trio->sent++ % MOST_MESSAGES] = message;
}

static void send_request(void *context, link_id link, const char *endpoint, struct buffer *frame) {
    struct trio_node *node = context;
    struct message message = {node, .dialler_run = node->run, .link = link, .frame = *frame};
    assert_false(frame->failed);
    for (int i = 0; i < TRIO; i++) {
        if (strcmp(node->trio->nodes[i].endpoint, endpoint) == 0) {
            message.listener = &node->trio->nodes[i];
            node->links[i] = link;
        }
    }
    trio_post(node->trio, message);
}

static void close_link(void *context, link_id link) {
    (void)context, (void)link; /* what has been posted is on the wire already */
}

struct transport trio_transport(struct trio_node *node) {
    return (struct transport){send_request, close_link, node};
}

void trio_link_event(struct trio_node *dialler, link_id link, enum link_event event) {
    if (!dialler->cache)
        return;
    struct deferred_work work;
    trio_begin(dialler, &work);
    cluster_link_event(dialler->cluster, &work, link, event);
    trio_finish(dialler, &work);
}

static bool has_room(struct reply_path *path) {
    struct trio *trio = ((struct way_back *)path)->reply.dialler->trio;
    if (trio->stalls == 0)
        return true;
    trio->stalls--;
    return false;
}

static void send_reply(struct reply_path *path, struct buffer *frame) {
    struct way_back *way = (struct way_back *)path;
    bool comes_in_parts = way->reply.op == PEER_FETCH || way->reply.op == PEER_PEEK;
    assert_true(way->in_use && (way->replies == 0 || comes_in_parts));
    way->replies++;
    if (frame->failed) { /* as the front end does */
        buffer_reset(frame);
        reply_failure(frame, &way->id, COVEY_OVERLOADED, "out of memory");
    }
    struct message reply = way->reply;
    reply.frame = *frame;
    trio_post(reply.dialler->trio, reply);
}

static void release_way(struct reply_path *path) {
    struct way_back *way = (struct way_back *)path;
    assert_true(way->in_use && way->replies > 0);
    way->in_use = false;
}

static bool decode_request(struct trio *trio, const struct message *message,
                           struct peer_request *request) {
    msgpack_object root;
    bool decodes = !reader_decode(&trio->reader, buffer_bytes(&message->frame), &root, NULL) &&
                   peer_request_is(&root) && !peer_request_decode(&root, request, NULL);
    assert_true(decodes || message->forged);
    return decodes;
}

static void deliver_request(struct trio *trio, struct message *message) {
    struct trio_node *node = message->listener;
    struct peer_request request;
    if (!decode_request(trio, message, &request))
        return;
    if (trio->intercept)
        trio->intercept(trio->context, node, request.op, message);
    struct way_back *way = trio->ways;
    while (way < trio->ways + COUNT_OF(trio->ways) && way->in_use)
        way++;
    if (way == trio->ways + COUNT_OF(trio->ways) ||
        (message->forged && !decode_request(trio, message, &request)))
        return;
    *way = (struct way_back){.path = {has_room, send_reply, release_way},
                             .reply = {message->dialler, node, message->dialler_run, message->link,
                                       request.op, .is_reply = true},
                             .id = request.id,
                             .in_use = true};
    struct deferred_work work;
    trio_begin(node, &work);
    cluster_serve(node->cluster, &work, &request, &way->path);
    trio_finish(node, &work);
}

static void deliver_reply(struct trio *trio, struct message *message) {
    struct trio_node *node = message->dialler;
    struct reply reply;
    if (trio->intercept)
        trio->intercept(trio->context, node, message->op, message);
    if (reply_decode(&trio->reader, buffer_bytes(&message->frame), &reply, NULL) != COVEY_OK) {
        assert_true(message->forged);
        return;
    }
    assert_true(message->forged || (reply.has_id && bytes_are_utf8(reply.message)));
    struct deferred_work work;
    trio_begin(node, &work);
    cluster_link_reply(node->cluster, &work, message->link, &reply);
    trio_finish(node, &work);
}

static void route(struct trio *trio, struct message *message) {
    struct trio_node *dialler = message->dialler;
    struct trio_node *listener = message->listener;
    if (!dialler->cache || dialler->run != message->dialler_run || dialler->cut_off ||
        (listener && listener->cut_off))
        return;
    if (message->is_reply)
        deliver_reply(trio, message);
    else if (listener && listener->cache)
        deliver_request(trio, message);
    else
        trio_link_event(dialler, message->link, LINK_REFUSED);
}

bool trio_deliver(struct trio *trio) {
    if (trio->delivered == trio->sent)
        return false;
    struct message message = trio->messages[trio->delivered++ % MOST_MESSAGES];
    route(trio, &message);
    buffer_free(&message.frame);
    return true;
}
