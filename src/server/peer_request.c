/* Another node's request. It may have several replies, each with a copy of the envelope. */
#include "server/handlers.h"

#include <stdlib.h>

struct peer_path {
    struct reply_path path;
    struct deferred_reply deferred;
    struct open_request request;
};

static bool has_room(struct reply_path *path) {
    return connection_has_room(
        OWNER_OF(path, struct peer_path, path)->deferred.envelope.connection);
}

static void send_frame(struct reply_path *path, struct buffer *frame) {
    struct deferred_reply copy = OWNER_OF(path, struct peer_path, path)->deferred;
    copy.envelope = envelope_copy_direct(&copy.envelope);
    deferred_reply_send(&copy, frame);
}

static void release(struct reply_path *path) {
    struct peer_path *state = OWNER_OF(path, struct peer_path, path);
    envelope_release(&state->deferred.envelope);
    service_close_request(state->request);
    free(state);
}

covey_status handle_peer(struct request_context *served, const msgpack_object *root) {
    struct worker_context *context = served->context;
    struct peer_request request;
    served->request.has_id = read_uint(read_item(root, 0), &served->request.id);
    covey_status status = peer_request_decode(root, &request, &served->error);
    if (status != COVEY_OK)
        return status;
    struct peer_path *state = malloc(sizeof *state);
    if (!state)
        return FAIL_MEMORY(&served->error);
    *state = (struct peer_path){{has_room, send_frame, release},
                                defer_reply(served),
                                service_open_request(context->service)};
    service_serve_peer(context->service, &context->work, &request, &state->path);
    return COVEY_OK;
}
