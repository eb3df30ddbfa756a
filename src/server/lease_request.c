/* `lease` and `end_lease`. */
#include "server/handlers.h"

#include "server/path.h"
#include "service/lease.h"

covey_status handle_lease(struct request_context *served) {
    struct worker_context *context = served->context;
    const struct request *request = &served->request;
    if (request->op == OP_END_LEASE) {
        service_end_lease(context->service, &context->work, request->lease);
        reply_begin(&context->reply, &request->id, COVEY_OK);
        put_map(&context->reply, 0);
        return COVEY_OK;
    }
    if (served->envelope->hops)
        return FAIL(&served->error, COVEY_BAD_REQUEST,
                    "a lease needs a DEALER that is connected to the node, with no ZeroMQ proxy");
    struct lease_request lease = {request->id, request->lease, request->serial,
                                  path_of_request(served, false)};
    if (!lease.path)
        return FAIL_MEMORY(&served->error);
    service_lease(context->service, &context->work, &lease);
    return COVEY_OK;
}
