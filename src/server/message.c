#include "server/message.h"

#include <stdlib.h>

enum { MOST_HOPS = 8 };

/* The frames of a message arrive together, so this never waits. */
static bool next_frame(zmq_msg_t *frame, void *router) {
    return zmq_msg_more(frame) && zmq_msg_recv(frame, router, 0) >= 0;
}

static bool add_hop(struct envelope *envelope, zmq_msg_t *frame) {
    uint8_t size = (uint8_t)zmq_msg_size(frame);
    if (!envelope->hops && !(envelope->hops = calloc(1, sizeof *envelope->hops)))
        return false;
    buffer_append(envelope->hops, &size, 1);
    buffer_append(envelope->hops, zmq_msg_data(frame), size);
    return !envelope->hops->failed;
}

/* There are several frames, and the first is in `message->frame`. They should be some routing ids,
 * an empty frame and the request. Otherwise the reply goes out with no envelope, and the first
 * frame is kept for the id that it may hold. */
static bool read_envelope(struct message *message, void *router) {
    struct envelope *envelope = &message->envelope;
    bool enough_memory = true;
    zmq_msg_t frame;
    zmq_msg_init(&frame);
    zmq_msg_copy(&frame, &message->frame);
    for (int hops = 0; hops < MOST_HOPS && zmq_msg_size(&frame) > 0 &&
                       zmq_msg_size(&frame) <= UINT8_MAX && zmq_msg_more(&frame);
         hops++) {
        enough_memory &= add_hop(envelope, &frame);
        next_frame(&frame, router);
    }
    envelope->delimited = zmq_msg_size(&frame) == 0 && next_frame(&frame, router);
    if (envelope->delimited)
        zmq_msg_copy(&message->frame, &frame);
    else if (envelope->hops)
        buffer_reset(envelope->hops);
    message->misframed = !envelope->delimited || zmq_msg_more(&frame);
    while (next_frame(&frame, router))
        continue;
    zmq_msg_close(&frame);
    return enough_memory;
}

bool message_receive(struct message *message, void *router, struct connections *connections,
                     struct auth *auth, covey_bytes id) {
    message->misframed = false;
    zmq_msg_init(&message->frame);
    zmq_msg_recv(&message->frame, router, 0);
    message->envelope =
        (struct envelope){.connection = connections_find(connections, id, &message->frame)};
    message->role = auth_role(auth, &message->frame);
    if ((!zmq_msg_more(&message->frame) || read_envelope(message, router)) &&
        message->envelope.connection)
        return true;
    zmq_msg_close(&message->frame);
    envelope_release(&message->envelope);
    return false;
}
