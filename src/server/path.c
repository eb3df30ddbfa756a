#include "server/path.h"

#include <stdlib.h>

struct envelope_path {
    struct reply_path path;
    struct deferred_reply deferred;
    struct open_request request; /* zero if it is not one */
};

static bool has_room(struct reply_path *path) {
    return connection_has_room(
        OWNER_OF(path, struct envelope_path, path)->deferred.envelope.connection);
}

static void send_frame(struct reply_path *path, struct buffer *frame) {
    struct deferred_reply copy = OWNER_OF(path, struct envelope_path, path)->deferred;
    copy.envelope = envelope_copy_direct(&copy.envelope);
    deferred_reply_send(&copy, frame);
}

static void release(struct reply_path *path) {
    struct envelope_path *state = OWNER_OF(path, struct envelope_path, path);
    envelope_release(&state->deferred.envelope);
    if (state->request.count)
        service_close_request(state->request);
    free(state);
}

struct reply_path *path_of_request(struct request_context *served, bool is_open_request) {
    struct envelope_path *state = malloc(sizeof *state);
    if (!state)
        return NULL;
    *state = (struct envelope_path){.path = {has_room, send_frame, release},
                                    .deferred = defer_reply(served)};
    if (is_open_request)
        state->request = service_open_request(served->context->service);
    return &state->path;
}
