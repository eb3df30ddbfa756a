#include "http/steps.h"

#include "base/bounds.h"
#include "http/respond.h"
#include "http/routes.h"

#include <inttypes.h>
#include <stdlib.h>

static void enter(struct exchange *exchange, enum phase phase) {
    struct http_context *context = exchange->context;
    tracker_enter(context->tracker, &exchange->state->tracked, phase, context->work.now);
}

static covey_status check_body_size(const struct exchange *exchange, uint64_t size,
                                    covey_error *error) {
    if (!exchange->largest_body || size <= exchange->largest_body)
        return COVEY_OK;
    return FAIL(error, COVEY_TOO_LARGE, "the value has more than max_value, %" PRIu64 " bytes",
                exchange->largest_body);
}

static void take_piece(struct exchange *exchange, covey_bytes piece) {
    covey_error error;
    exchange->received += piece.size;
    tracker_credit(exchange->context->tracker, &exchange->state->tracked, piece.size,
                   exchange->context->work.now);
    if (exchange->code || !exchange->largest_body)
        return;
    covey_status status = check_body_size(exchange, exchange->received, &error);
    if (status == COVEY_OK)
        status = exchange_hold(exchange, BODY_IN, piece.size, &error);
    if (status == COVEY_OK)
        buffer_append(&exchange->body, piece.data, piece.size);
    if (status == COVEY_OK && exchange->body.failed)
        status = FAIL_MEMORY(&error);
    if (status != COVEY_OK) {
        exchange_drop_body(exchange);
        respond_error(exchange, &error);
    }
}

static enum MHD_Result send_response(struct exchange *exchange) {
    enter(exchange, PHASE_RESPONSE);
    return exchange->response
               ? MHD_queue_response(exchange->connection, exchange->code, exchange->response)
               : MHD_NO;
}

/* A response before the body ends the connection, and a client that is still sending may never see
 * it. So a refused body is read and thrown away, unless it is huge or is yet to be sent. */
static enum MHD_Result take_head(struct exchange *exchange, const char *path) {
    const char *length = exchange_header(exchange, MHD_HTTP_HEADER_CONTENT_LENGTH);
    uint64_t declared = length ? strtoull(length, NULL, 10) : 0;
    const char *coding = exchange_header(exchange, MHD_HTTP_HEADER_TRANSFER_ENCODING);
    covey_error error;
    if (coding && strcasecmp(coding, "chunked") != 0) { /* the body would have no end */
        error_format(&error, COVEY_BAD_REQUEST, "Transfer-Encoding can only be chunked");
        respond_error(exchange, &error);
        return send_response(exchange);
    }
    if (declared > 0 || coding)
        enter(exchange, PHASE_BODY);
    route(exchange, path);
    if (!exchange->code && check_body_size(exchange, declared, &error) != COVEY_OK)
        respond_error(exchange, &error);
    bool at_once = declared > LIMIT_FRAME || exchange_header(exchange, MHD_HTTP_HEADER_EXPECT);
    return exchange->code && at_once ? send_response(exchange) : MHD_YES;
}

enum MHD_Result exchange_step(void *context, struct MHD_Connection *connection, const char *path,
                              const char *method, const char *version, const char *upload,
                              size_t *upload_size, void **slot) {
    (void)version;
    struct exchange *exchange = *slot;
    if (!exchange) {
        exchange = *slot = exchange_new(context, connection, method);
        return exchange ? take_head(exchange, path) : MHD_NO;
    }
    if (*upload_size > 0) {
        take_piece(exchange, bytes_of(upload, *upload_size));
        *upload_size = 0;
        return exchange->received > LIMIT_FRAME ? MHD_NO : MHD_YES;
    }
    if (!exchange->code && exchange->state->tracked.phase == PHASE_BODY)
        route_admit_again(exchange);
    enter(exchange, PHASE_SERVING);
    if (!exchange->code) {
        exchange->context->work.now = clock_now();
        exchange->proceed(exchange);
    }
    return exchange->code ? send_response(exchange) : MHD_YES;
}

void exchange_end(void *context, struct MHD_Connection *connection, void **slot,
                  enum MHD_RequestTerminationCode reason) {
    (void)context, (void)connection, (void)reason;
    if (!*slot)
        return;
    enter(*slot, PHASE_IDLE);
    exchange_destroy(*slot);
    *slot = NULL;
}
