#include "node/letter.h"

#include "node/guard.h"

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

/* There are several frames, and the first is in `letter->message`. They should be some routing ids,
 * an empty frame and the request. Otherwise the reply goes out with no envelope, and the first
 * frame is kept for the id that it may hold. */
static bool read_envelope(struct letter *letter, void *router) {
    struct envelope *envelope = &letter->envelope;
    bool enough_memory = true;
    zmq_msg_t frame;
    zmq_msg_init(&frame);
    zmq_msg_copy(&frame, &letter->message);
    for (int hops = 0; hops < MOST_HOPS && zmq_msg_size(&frame) > 0 &&
                       zmq_msg_size(&frame) <= UINT8_MAX && zmq_msg_more(&frame);
         hops++) {
        enough_memory &= add_hop(envelope, &frame);
        next_frame(&frame, router);
    }
    envelope->delimited = zmq_msg_size(&frame) == 0 && next_frame(&frame, router);
    if (envelope->delimited)
        zmq_msg_copy(&letter->message, &frame);
    else if (envelope->hops)
        buffer_reset(envelope->hops);
    letter->misframed = !envelope->delimited || zmq_msg_more(&frame);
    while (next_frame(&frame, router))
        continue;
    zmq_msg_close(&frame);
    return enough_memory;
}

bool letter_receive(struct letter *letter, void *router, struct callers *callers, covey_bytes id) {
    letter->envelope = (struct envelope){.caller = callers_find(callers, id)};
    letter->misframed = false;
    zmq_msg_init(&letter->message);
    zmq_msg_recv(&letter->message, router, 0);
    letter->role = guard_role(callers->node->guard, &letter->message);
    if ((!zmq_msg_more(&letter->message) || read_envelope(letter, router)) &&
        letter->envelope.caller)
        return true;
    zmq_msg_close(&letter->message);
    envelope_release(&letter->envelope);
    return false;
}
