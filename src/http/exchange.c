#include "http/exchange.h"

#include <stdlib.h>

/* docs/http.md states these. The directions count apart, so that slow readers hold up no write. */
#define MOST_BODY_BYTES (512 * MIB)
#define SMALL_BODY (4 * KIB) /* is never refused */

static enum method method_named(const char *name) {
    if (strcmp(name, MHD_HTTP_METHOD_GET) == 0 || strcmp(name, MHD_HTTP_METHOD_HEAD) == 0)
        return METHOD_GET;
    if (strcmp(name, MHD_HTTP_METHOD_PUT) == 0)
        return METHOD_PUT;
    return strcmp(name, MHD_HTTP_METHOD_DELETE) == 0 ? METHOD_DELETE : METHOD_OTHER;
}

struct exchange *exchange_new(struct http_context *context, struct MHD_Connection *connection,
                              const char *method) {
    struct http_connection *state =
        MHD_get_connection_info(connection, MHD_CONNECTION_INFO_SOCKET_CONTEXT)->socket_context;
    struct exchange *exchange = state ? malloc(sizeof *exchange) : NULL;
    if (!exchange)
        return NULL;
    *exchange = (struct exchange){.context = context,
                                  .connection = connection,
                                  .state = state,
                                  .method = method_named(method),
                                  .request = service_open_request(context->service)};
    parked_gets_init(&exchange->gets);
    context->exchanges++;
    service_count(context->service, NODE_HTTP_REQUESTS, 1);
    return exchange;
}

static void let_go(struct exchange *exchange, enum direction direction) {
    exchange->context->body_bytes[direction] -= exchange->body_bytes[direction];
    exchange->body_bytes[direction] = 0;
}

void exchange_destroy(struct exchange *exchange) {
    if (exchange->response)
        MHD_destroy_response(exchange->response);
    exchange_drop_body(exchange);
    let_go(exchange, BODY_OUT);
    buffer_free(&exchange->key);
    answer_release(&exchange->answer);
    parked_gets_destroy(&exchange->gets);
    write_release(&exchange->write.write);
    service_close_request(exchange->request);
    exchange->context->exchanges--;
    free(exchange);
}

const char *exchange_header(const struct exchange *exchange, const char *name) {
    return MHD_lookup_connection_value(exchange->connection, MHD_HEADER_KIND, name);
}

covey_status exchange_hold(struct exchange *exchange, enum direction direction, size_t size,
                           covey_error *error) {
    size_t *total = &exchange->context->body_bytes[direction];
    if (exchange->body_bytes[direction] + size > SMALL_BODY && *total + size > MOST_BODY_BYTES)
        return FAIL(error, COVEY_OVERLOADED, "too many large values are on their way %s",
                    direction == BODY_IN ? "in" : "out");
    exchange->body_bytes[direction] += size;
    *total += size;
    return COVEY_OK;
}

void exchange_drop_body(struct exchange *exchange) {
    buffer_free(&exchange->body);
    let_go(exchange, BODY_IN);
}
