/* Another node's request. It may have several replies. */
#include "server/handlers.h"

#include "server/path.h"

covey_status handle_peer(struct request_context *served, const msgpack_object *root) {
    struct worker_context *context = served->context;
    struct peer_request request;
    served->request.has_id = read_uint(read_item(root, 0), &served->request.id);
    covey_status status = peer_request_decode(root, &request, &served->error);
    if (status != COVEY_OK)
        return status;
    struct reply_path *path = path_of_request(served, true);
    if (!path)
        return FAIL_MEMORY(&served->error);
    service_serve_peer(context->service, &context->work, &request, path);
    return COVEY_OK;
}
