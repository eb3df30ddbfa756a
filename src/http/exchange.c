/* A request's steps: its head, its body in pieces, perhaps a wait, and its response. */
#include "http/exchange.h"

#include "base/bounds.h"
#include "base/thread.h"

#include <inttypes.h>
#include <stdlib.h>

const char *exchange_header(const struct exchange *exchange, const char *name) {
    return MHD_lookup_connection_value(exchange->connection, MHD_HEADER_KIND, name);
}

covey_status exchange_hold(struct exchange *exchange, size_t size, covey_error *error) {
    struct gateway *gateway = exchange->gateway;
    if (exchange->held + size > SMALL_BODY && gateway->held + size > MOST_HELD)
        return FAIL(error, COVEY_OVERLOADED, "too many large values are on their way in or out");
    exchange->held += size;
    gateway->held += size;
    return COVEY_OK;
}

static void drop_body(struct exchange *exchange) {
    buffer_free(&exchange->body);
    exchange->gateway->held -= exchange->held;
    exchange->held = 0;
}

bool exchange_park(struct exchange *exchange, void (*then)(struct exchange *exchange)) {
    struct gateway *gateway = exchange->gateway;
    if (gateway->stopping)
        respond_error(exchange, &(covey_error){COVEY_UNAVAILABLE, "the node is stopping"});
    else if (gateway->parked >= MOST_PARKED)
        respond_error(exchange, &(covey_error){COVEY_OVERLOADED, "too many requests are waiting"});
    if (exchange->code)
        return false;
    gateway->parked++;
    exchange->proceed = then;
    MHD_suspend_connection(exchange->connection);
    return true;
}

/* The wakeup is signalled under the lock, or the gateway could be gone by then. */
void exchange_finish(struct exchange *exchange) {
    struct gateway *gateway = exchange->gateway;
    pthread_mutex_lock(&gateway->lock);
    if (list_is_empty(&gateway->finished))
        wakeup_signal(gateway->wakeup);
    list_append(&gateway->finished, &exchange->link);
    pthread_mutex_unlock(&gateway->lock);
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
    if (exchange->code || !exchange->largest_body)
        return;
    covey_status status = check_body_size(exchange, exchange->received, &error);
    if (status == COVEY_OK)
        status = exchange_hold(exchange, piece.size, &error);
    if (status == COVEY_OK)
        buffer_append(&exchange->body, piece.data, piece.size);
    if (status == COVEY_OK && exchange->body.failed)
        status = FAIL_MEMORY(&error);
    if (status != COVEY_OK) {
        drop_body(exchange);
        respond_error(exchange, &error);
    }
}

/* libmicrohttpd misses an end that comes together with the last data, and would keep the body until
 * the connection timed out. A shutdown makes it look again. */
static void notice_end(struct MHD_Connection *connection) {
    if (recv(socket_of(connection), &(char){0}, 1, MSG_PEEK | MSG_DONTWAIT) == 0)
        shutdown(socket_of(connection), SHUT_RD);
}

static enum method method_named(const char *name) {
    if (strcmp(name, MHD_HTTP_METHOD_GET) == 0 || strcmp(name, MHD_HTTP_METHOD_HEAD) == 0)
        return METHOD_GET;
    if (strcmp(name, MHD_HTTP_METHOD_PUT) == 0)
        return METHOD_PUT;
    return strcmp(name, MHD_HTTP_METHOD_DELETE) == 0 ? METHOD_DELETE : METHOD_OTHER;
}

static enum MHD_Result send_response(struct exchange *exchange) {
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
        respond_status(exchange, 0, COVEY_BAD_REQUEST,
                       covey_text("Transfer-Encoding can only be chunked"));
        return send_response(exchange);
    }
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
    struct gateway *gateway = context;
    struct exchange *exchange = *slot;
    if (!exchange) {
        exchange = *slot = malloc(sizeof *exchange);
        if (!exchange)
            return MHD_NO;
        *exchange = (struct exchange){gateway, connection, .method = method_named(method)};
        exchange->waiting = node_begin_waiting(gateway->node);
        gateway->exchanges++;
        node_count(gateway->node, NODE_HTTP_REQUESTS, 1);
        return take_head(exchange, path);
    }
    if (*upload_size > 0) {
        take_piece(exchange, bytes_of(upload, *upload_size));
        *upload_size = 0;
        notice_end(connection);
        return exchange->received > LIMIT_FRAME ? MHD_NO : MHD_YES;
    }
    if (!exchange->code) {
        gateway->work.now = clock_now();
        exchange->proceed(exchange);
        if (exchange->largest_body) /* the cluster has taken its copy */
            drop_body(exchange);
    }
    return exchange->code ? send_response(exchange) : MHD_YES;
}

void exchange_end(void *context, struct MHD_Connection *connection, void **slot,
                  enum MHD_RequestTerminationCode reason) {
    (void)context, (void)connection, (void)reason;
    struct exchange *exchange = *slot;
    if (!exchange)
        return;
    if (exchange->response)
        MHD_destroy_response(exchange->response);
    (*exchange->waiting)--;
    drop_body(exchange);
    buffer_free(&exchange->key);
    answer_release(&exchange->read.answer);
    answer_release(&exchange->write.outcome);
    covey_names_destroy(exchange->write.unreached);
    exchange->gateway->exchanges--;
    free(exchange);
    *slot = NULL;
}
